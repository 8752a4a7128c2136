/* Cases that check the C library on growing stacks. The first argument picks one. */
#ifndef STACKS_H
#define STACKS_H

#define _GNU_SOURCE
#undef NDEBUG
#include <assert.h>
#include <errno.h>
#include <stacklet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Runs `bottom` under so many frames of 4 kB, and checks that each is intact afterwards. */
void descend(int frames, void (*bottom)(void *), void *argument);
/* Enough frames for DEEP_SEGMENTS segments. */
enum { DEEP = 100, DEEP_SEGMENTS = 6 };
void assert_deep(void);
/* Recurses until the stack overflows. */
void *bottomless(void *unused);
/* The heap segments and alloca blocks that are in use, once spares have been given back. */
size_t live(void);

void jumps(void), contexts(void), split_contexts(void);
void exits(void), overflows(void), abandoned_in_libc(void), settings(void), parked(void), exhaustion(void);
void main_exits(void);

#endif
