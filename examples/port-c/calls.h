/* What the kernel and its user program agree on. */
#define USER_MEMORY 0x200000
#define USER_STACK 0x400000

#define CALL_SET_FS 0
#define CALL_USER_TICKS 1
#define CALL_DESCEND 2
#define CALL_REPORT 3
