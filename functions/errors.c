// Prints the lines that hold the first argument, or "ERROR". Its scope is records.
#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include <string.h>

int main(int argc, char **argv) {
    const char *wanted = argc > 1 ? argv[1] : "ERROR";
    // Each refill of stdin's buffer leaves the sandbox, and the default is only 1 KiB.
    static char in[1 << 16], out[1 << 16];
    setvbuf(stdin, in, _IOFBF, sizeof in);
    setvbuf(stdout, out, _IOFBF, sizeof out);

    char *line = NULL;
    size_t capacity = 0;
    for (ssize_t length; (length = getline(&line, &capacity, stdin)) > 0;) {
        if (strstr(line, wanted)) fwrite(line, 1, length, stdout);
    }
    return !feof(stdin) || fflush(stdout) != 0;
}
