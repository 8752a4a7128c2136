#include "compare.h"
#include <unistd.h>

static void standard_input(void) {
    char line[8] = "", *grown = NULL;
    size_t capacity = 0;
    int number;
    double real;
    SHOW("%zd", read(0, line, HIDE(4)));
    puts(line);
    SHOW("%d", scanf("%d %lf", &number, &real));
    printf("%d %g\n", number, real);
    SHOW("%d", getchar());
    SHOW("%d", ungetc(0x1ff, stdin));
    SHOW("%d", getc_unlocked(stdin));
    SHOW("%s", fgets(line, HIDE(8), stdin));
    SHOW("%s", fgets(line, 1, stdin) ? line : "");
    SHOW("%zd", getdelim(&grown, &capacity, ';', stdin));
    SHOW("%zd", getline(&grown, &capacity, stdin));
    puts(grown);
    free(grown);
    unsigned char block[700];
    unsigned sum = 0;
    for (size_t count; (count = fread(block, 1, HIDE(sizeof block), stdin));)
        for (size_t i = 0; i < count; i++)
            sum = sum * 31 + block[i];
    printf("%u %d %d\n", sum, feof_unlocked(stdin), ferror_unlocked(stdin));
    SHOW("%d", scanf("%d", &number));
    SHOW("%d", fputc('x', stdin));
    SHOW("%d", ferror(stdin));
    clearerr(stdin);
    printf("%d %d %d\n", feof(stdin), ferror(stdin), fileno(stderr));
    SHOW("%zd", write(77, "x", 1));
    SHOW("%d", isatty(0));
}

static void print_file(const char *name) {
    FILE *file = fopen(name, "rb");
    for (int c; (c = getc(file)) != EOF;)
        putchar(c ? c : '0');
    puts("|");
    fclose(file);
}

static void named_files(void) {
    SHOW("%d", !fopen("notes", "r"));
    SHOW("%d", !fopen("notes", "z"));
    FILE *file = fopen("notes", "w+");
    fprintf(file, "one %d\n", 2);
    fputs("three", file);
    SHOW("%ld", ftell(file));
    rewind(file);
    char word[8];
    SHOW("%d", fscanf(file, "%7s", word));
    SHOW("%ld", ftell(file));
    fseek(file, 1, SEEK_CUR);
    fwrite("II", 1, 2, file);
    fseek(file, 2, SEEK_END);
    putc('!', file);
    SHOW("%d", fseek(file, -1, SEEK_SET));
    fclose(file);
    print_file("notes");

    SHOW("%d", !fopen("notes", "wx"));
    file = fopen("notes", "a");
    fseek(file, 0, SEEK_SET);
    fputs("appended", file);
    SHOW("%d", fgetc(file));
    freopen("other", "w", file);
    fputs("to be replaced", file);
    fclose(file);
    SHOW("%d", rename("notes", "other"));
    print_file("other");
    SHOW("%d", remove("notes"));
    SHOW("%d", remove("other"));

    file = tmpfile();
    fpos_t position;
    fprintf(file, "%2000s", "");
    fgetpos(file, &position);
    fputs("tail", file);
    fsetpos(file, &position);
    SHOW("%s", fgets(word, sizeof word, file));
    fclose(file);
}

void compare_files(void) {
    standard_input();
    named_files();
    errno = ENOENT;
    perror("subject");
    fflush(stdout);
    write(1, "written\n", 8);
}
