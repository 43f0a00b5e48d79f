/* Runs READINGS, the bits of 32-bit floats, through the header, on the host or on an ATmega328P.
 * It prints each threshold's bits and each block. With SECONDS, block n is dated n seconds later.
 * MAX_BYTES limits the payloads. */
#include <stdio.h>
#include <string.h>

#define ONEBIT_BLOCK 32
#include "block_node/onebit_block.h"

#ifdef __AVR__
#include <avr/io.h>
#include <avr/sleep.h>

static void put(char mark) {
    UCSR0B = 1 << TXEN0;
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = mark;
}
#else
static void put(char mark) { putchar(mark); }
#endif

static const uint32_t readings[] = {READINGS};

int main(void) {
    static onebit_block_t node;
    uint8_t payload[ONEBIT_BLOCK_BYTES];
    uint32_t seconds = SECONDS, bits;
    size_t place, count = sizeof readings / sizeof *readings;
    node.max_bytes = MAX_BYTES;
    for (place = 0; place < count; place++) {
        char text[16], *mark = text;
        float reading;
        int full;
        memcpy(&reading, &readings[place], 4);
        memcpy(&bits, &node.state.threshold, 4);
        for (sprintf(text, "T %08lx\n", (unsigned long)bits); *mark; mark++) put(*mark);
        full = onebit_block_add(&node, reading);
        for (; full || (place == count - 1 && node.count); full = 0) {
            if (seconds) onebit_block_date(&node, seconds++, TICKS);
            onebit_block_print(payload, onebit_block_take(&node, payload), put);
        }
    }
#ifdef __AVR__
    sleep_mode(); /* with interrupts off, which ends the simulator */
#endif
    return 0;
}
