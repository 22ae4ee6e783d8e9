// Prints the CRC-32 of its input, as gzip computes it. Its scope is object.
#include <inttypes.h>
#include <stdio.h>

int main(void) {
    uint32_t table[256];
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t remainder = byte;
        for (int bit = 0; bit < 8; bit++) {
            remainder = remainder >> 1 ^ (remainder & 1 ? 0xedb88320 : 0);
        }
        table[byte] = remainder;
    }

    static unsigned char block[1 << 16];
    uint32_t crc = UINT32_MAX;
    for (size_t length; (length = fread(block, 1, sizeof block, stdin)) > 0;) {
        for (size_t at = 0; at < length; at++) crc = crc >> 8 ^ table[(crc ^ block[at]) & 0xff];
    }
    printf("%08" PRIx32 "\n", ~crc);
    return ferror(stdin);
}
