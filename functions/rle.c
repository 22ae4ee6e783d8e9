// A codec: each run of equal bytes becomes a count and the byte, and -d undoes that. Its scope is
// piece.
#include <stdio.h>
#include <string.h>

static int encode(void) {
    for (int byte = getchar(), next; byte != EOF; byte = next) {
        int count = 1;
        while ((next = getchar()) == byte && count < 255) count++;
        putchar(count);
        putchar(byte);
    }
    return 0;
}

static int decode(void) {
    for (int count; (count = getchar()) != EOF;) {
        int byte = getchar();
        if (byte == EOF) {
            fputs("the input ends after a count\n", stderr);
            return 1;
        }
        while (count--) putchar(byte);
    }
    return 0;
}

int main(int argc, char **argv) {
    int failed = argc > 1 && strcmp(argv[1], "-d") == 0 ? decode() : encode();
    return failed || ferror(stdin) || fflush(stdout) != 0;
}
