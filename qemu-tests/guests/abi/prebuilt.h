/* Code that the tests compile as a distribution would, with no thought of split stacks. */

/* In prebuilt_object.c. */
long prebuilt_sum(long a, long b);
long prebuilt_red_zone(long step);

/* In prebuilt_archive.c. It returns callback(argument) + depth, from that many frames down. */
long prebuilt_recursion(long depth, long (*callback)(long), long argument);

extern const struct prebuilt_table {
    __typeof__(prebuilt_recursion) *recursion;
} prebuilt_table;
