/* A onebit node's side of the serial protocol, for Arduino, RIOT, Contiki or bare metal.
 * C99 or C++. It allocates nothing, calls no library and does no I/O: bytes go in, and the text
 * to send comes out, which is "" when there is nothing to say.
 *
 *     static onebit_t node;                      starts zeroed
 *     send(onebit_hello(&node, milliseconds));   call it often
 *     if (onebit_feed(&node, byte))              for each byte received
 *         send(onebit_answer(&node, read_sensor()));
 */
#ifndef ONEBIT_H
#define ONEBIT_H

#include <stdint.h>

#define ONEBIT_QUIET_MS 2000u
#define ONEBIT_SLOT_DIGITS 18
#define ONEBIT_LINE_BYTES 48

typedef struct {
    double threshold; /* of the open slot; the other fields are private */
    uint32_t quiet_since;
    uint8_t length, bit_at, greeted, asked;
    char line[ONEBIT_LINE_BYTES];
    char reply[ONEBIT_SLOT_DIGITS + 6]; /* the slot is kept as text: it outgrows 32 bits */
} onebit_t;

static inline int onebit_is_digit_(char mark) { return mark >= '0' && mark <= '9'; }

/* Not strtod, which allocates in newlib and is missing from some small C libraries. */
static inline int onebit_number_(const char *text, double *number) {
    double value = 0;
    int digits = 0, point = 0, power = 0, negative = *text == '-';
    if (*text == '-' || *text == '+') text++;
    for (; onebit_is_digit_(*text) || (*text == '.' && !point); text++) {
        if (*text == '.') {
            point = 1;
        } else {
            value = 10 * value + (*text - '0');
            power -= point;
            digits++;
        }
    }
    if (!digits) return 0;
    if (*text == 'e' || *text == 'E') {
        int exponent = 0, down = *++text == '-';
        if (*text == '-' || *text == '+') text++;
        for (digits = 0; digits < 3 && onebit_is_digit_(*text); digits++)
            exponent = 10 * exponent + (*text++ - '0');
        if (!digits) return 0;
        power += down ? -exponent : exponent;
    }
    if (*text) return 0;
    while (power) { /* by at most 1e22 at a time: exact in 64 bits, and finite in 32 */
        double factor = 1;
        int down = power < 0;
        for (digits = 0; digits < 22 && power; digits++, power += down ? 1 : -1) factor *= 10;
        value = down ? value / factor : value * factor;
    }
    *number = negative ? -value : value;
    return 1;
}

/* Take a whole line without its newline, as Contiki gives it. 1 if it was a threshold. */
static inline int onebit_line(onebit_t *node, const char *line) {
    int end = 2, at;
    if (line[0] != 'T' || line[1] != ' ') return 0;
    while (end < 2 + ONEBIT_SLOT_DIGITS && onebit_is_digit_(line[end])) end++;
    if (end == 2 || line[end] != ' ' || !onebit_number_(line + end + 1, &node->threshold)) return 0;
    node->reply[0] = 'B';
    for (at = 1; at <= end; at++) node->reply[at] = line[at];
    node->reply[end + 2] = '\n';
    node->reply[end + 3] = '\0';
    node->bit_at = (uint8_t)(end + 1);
    node->asked = 1;
    return 1;
}

/* Take one byte. 1 if it ended a threshold: sample now, and answer. */
static inline int onebit_feed(onebit_t *node, int byte) {
    uint8_t length = node->length;
    if (byte == '\n' || byte == '\r') {
        node->length = 0;
        if (length == ONEBIT_LINE_BYTES) return 0; /* too long, so drop all of it */
        node->line[length] = '\0';
        return onebit_line(node, node->line);
    }
    if (length < ONEBIT_LINE_BYTES) node->line[node->length++] = byte ? (char)byte : '?';
    return 0;
}

/* The answer from a comparator that was set to node->threshold. A slot is answered once. */
static inline const char *onebit_answer_bit(onebit_t *node, int at_or_above) {
    if (!node->bit_at) return "";
    node->reply[node->bit_at] = at_or_above ? '1' : '0';
    node->bit_at = 0;
    return node->reply;
}

/* The answer from a reading. NAN, for a read that failed, skips the slot. */
static inline const char *onebit_answer(onebit_t *node, double reading) {
    if (reading >= node->threshold) return onebit_answer_bit(node, 1);
    return reading < node->threshold ? onebit_answer_bit(node, 0) : "";
}

/* The greeting: at the start, and again while no thresholds come. The clock may wrap. */
static inline const char *onebit_hello(onebit_t *node, uint32_t now_ms) {
    if (node->asked) node->quiet_since = now_ms;
    node->asked = 0;
    if (node->greeted && (uint32_t)(now_ms - node->quiet_since) < ONEBIT_QUIET_MS) return "";
    node->greeted = 1;
    node->quiet_since = now_ms;
    return "\nH\n"; /* the first newline ends whatever the boot left on the line */
}

#endif
