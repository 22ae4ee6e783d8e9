// A monitor: reads a disk's statistics, and prints how full it is.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

// Quotes within JSON strings are escaped, so a quoted name and a colon can only be a key.
static double field(const char *json, const char *key) {
    const char *found = strstr(json, key);
    if (!found) {
        fprintf(stderr, "the statistics have no %s\n", key);
        exit(1);
    }
    return strtod(found + strlen(key), NULL);
}

int main(void) {
    static char json[1 << 14];
    json[fread(json, 1, sizeof json - 1, stdin)] = '\0';
    printf("%.0f%% full", 100 * field(json, "\"used_bytes\":") / field(json, "\"capacity_bytes\":"));
    return 0;
}
