#include "compare.h"
#include <fcntl.h>
#include <sys/random.h>
#include <sys/syscall.h>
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

static void descriptors(void) {
    char text[16] = "";
    SHOW("%d", open("data", HIDE(O_RDONLY)));
    int writer = open("data", O_WRONLY | O_CREAT | O_EXCL, 0600), reader = open("data", O_RDONLY);
    SHOW("%d", reader - writer);
    SHOW("%d", open("data", O_RDWR | O_CREAT | O_EXCL, 0600));
    SHOW("%d", open("data", O_RDONLY | O_DIRECTORY));
    SHOW("%zd", read(reader, text, HIDE(4)));
    SHOW("%zd", write(writer, "abcdef", 6));
    SHOW("%zd", read(reader, text, 4));
    SHOW("%zd", read(reader, text + 4, 9));
    puts(text);
    SHOW("%zd", read(writer, text, 1));
    SHOW("%zd", write(reader, text, 1));
    SHOW("%ld", lseek(reader, -2, SEEK_CUR));
    SHOW("%ld", lseek(reader, -7, SEEK_END));
    SHOW("%ld", lseek(reader, 0, 77));
    SHOW("%ld", lseek(writer, 3, SEEK_END));
    SHOW("%zd", write(writer, "", 0));
    SHOW("%ld", lseek(reader, 0, SEEK_END));
    SHOW("%d", dprintf(writer, "%d", 42));
    SHOW("%d", isatty(writer));
    SHOW("%d", close(writer));
    SHOW("%d", close(writer));
    SHOW("%d", close(-1));
    SHOW("%ld", lseek(writer, 0, SEEK_SET));
    print_file("data");

    SHOW("%d", open("data", O_RDWR | O_APPEND) == writer);
    SHOW("%ld", lseek(writer, 0, SEEK_CUR));
    SHOW("%d", !fdopen(reader, "w"));
    FILE *file = fdopen(writer, "a");
    fputs("end", file);
    SHOW("%d", fileno(file) == writer);
    fclose(file);
    SHOW("%d", close(writer));
    file = fopen("data", "r");
    SHOW("%ld", lseek(fileno(file), 0, SEEK_END));
    fclose(file);
    close(creat("data", 0600));
    SHOW("%d", unlink("data"));
    SHOW("%ld", lseek(reader, 0, SEEK_END));
    close(reader);

    SHOW("%d", close(0));
    SHOW("%zd", read(0, text, 1));
    SHOW("%d", open("/dev/urandom", O_RDONLY));
    uint64_t words[2] = {0};
    SHOW("%zd", read(0, &words[0], 8));
    SHOW("%zd", getrandom(&words[1], 4, 0));
    SHOW("%ld", syscall(SYS_getrandom, &words[1], 8, 0));
    SHOW("%ld", syscall(9999));
    SHOW("%d", gettid() == getpid());
    SHOW("%d", words[0] && words[1] && words[0] != words[1]);
}

void compare_files(void) {
    standard_input();
    named_files();
    descriptors();
    errno = ENOENT;
    perror("subject");
    fflush(stdout);
    write(1, "written\n", 8);
}
