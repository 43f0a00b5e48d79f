/* A onebit node that steers its own threshold and sends blocks: see docs/block-format.md.
 * C99 or C++. It allocates nothing, calls no library and does no I/O. Its only arithmetic on
 * floats is one 32-bit addition, which is exact to the rule. Do not build with -ffast-math.
 *
 *     #define ONEBIT_BLOCK 64                      slot.block, before this header
 *     static onebit_block_t node;                  starts zeroed
 *     if (onebit_block_add(&node, read_sensor())) {                  once every slot.period
 *         uint8_t payload[ONEBIT_BLOCK_BYTES];
 *         onebit_block_print(payload, onebit_block_take(&node, payload), put_char);
 *     }
 *
 * For a radio that limits its payload, set node.max_bytes, and change it when the limit changes.
 */
#ifndef ONEBIT_BLOCK_H
#define ONEBIT_BLOCK_H

#include <stdint.h>

#if !defined(ONEBIT_BLOCK) || ONEBIT_BLOCK < 1 || ONEBIT_BLOCK > 4096
#error "define ONEBIT_BLOCK as slot.block, from 1 to 4096"
#endif

#define ONEBIT_SKIP (-1)
#define ONEBIT_MASK_BYTES ((ONEBIT_BLOCK + 7) / 8)
#define ONEBIT_BLOCK_BYTES (19 + 2 * ONEBIT_MASK_BYTES)

enum {
    ONEBIT_COLD_STEP_ = 160,   /* a size of 1 */
    ONEBIT_TOP_ = 360,         /* the largest step, which only a stuck sensor reaches */
    ONEBIT_LONGEST_RUN_ = 8,   /* longer runs of equal bits count as this */
    ONEBIT_HEADER_BYTES_ = 13, /* of every block */
    ONEBIT_TIME_BYTES_ = 6     /* more for a dated one */
};

typedef struct {
    float threshold;
    int16_t step; /* counted from the cold step, so that zeros are the cold state */
    int8_t run;
} onebit_state_t;

typedef struct {
    onebit_state_t state; /* state.threshold is for the next reading */
    uint16_t max_bytes;   /* of a payload, or 0 for no limit */
    uint16_t count;       /* the readings held; only read it */
    onebit_state_t start; /* this and the rest are private */
    uint32_t first, seconds;
    uint16_t ticks;
    uint8_t dated;
    uint8_t mask[ONEBIT_MASK_BYTES], bits[ONEBIT_MASK_BYTES];
} onebit_block_t;

typedef union {
    float number;
    uint32_t bits;
} onebit_float_t_;

static inline void onebit_steer_(onebit_state_t *state, int bit) {
    static const int8_t growth[ONEBIT_LONGEST_RUN_] = {-2, 1, 4, 4, 4, 4, 4, 8};
    int run = bit ? state->run : -state->run; /* above 0 if the bit repeats */
    int step = state->step + ONEBIT_COLD_STEP_;
    onebit_float_t_ size;
    volatile float sum; /* rounded to 32 bits even where registers are wider */
    if (step == ONEBIT_TOP_) {
        if (run <= 0) state->threshold = 0, state->step = 0, state->run = 0;
        return;
    }
    if (run <= 0) run = 1;
    else if (run < ONEBIT_LONGEST_RUN_) run++;
    step += growth[run - 1];
    step = step < 0 ? 0 : step > ONEBIT_TOP_ ? ONEBIT_TOP_ : step;
    /* step / 4 lands in the exponent, which starts at -40, and step % 4 heads the fraction. */
    size.bits = (uint32_t)(step + 4 * (127 - 40)) << 21;
    sum = state->threshold + (bit ? size.number : -size.number);
    state->threshold = sum;
    state->step = (int16_t)(step - ONEBIT_COLD_STEP_);
    state->run = (int8_t)(bit ? run : -run);
}

static inline int onebit_get_(const uint8_t *bits, int at) {
    return bits[at / 8] >> at % 8 & 1;
}

static inline void onebit_set_(uint8_t *bits, int at, int value) {
    uint8_t bit = (uint8_t)(1u << at % 8);
    bits[at / 8] = (uint8_t)(value ? bits[at / 8] | bit : bits[at / 8] & ~bit);
}

/* The index of the first skip, or ONEBIT_BLOCK if there is none. */
static inline int onebit_first_skip_(const onebit_block_t *node) {
    int at = 0, count = (int)node->count;
    while (at + 8 <= count && node->mask[at / 8] == 0xFF) at += 8;
    while (at < count && onebit_get_(node->mask, at)) at++;
    return at < count ? at : ONEBIT_BLOCK;
}

/* How many readings fit. A block ends before its first skip if that holds more of them. */
static inline int onebit_capacity_(const onebit_block_t *node) {
    int room, unmasked, masked;
    if (!node->max_bytes || node->max_bytes >= ONEBIT_BLOCK_BYTES) return ONEBIT_BLOCK;
    room = (int)node->max_bytes - ONEBIT_HEADER_BYTES_ - (node->dated ? ONEBIT_TIME_BYTES_ : 0);
    if (room < 2) return 0;
    unmasked = onebit_first_skip_(node);
    if (unmasked > 8 * room) unmasked = 8 * room;
    masked = 8 * (room / 2);
    if (masked > ONEBIT_BLOCK) masked = ONEBIT_BLOCK;
    return unmasked > masked ? unmasked : masked;
}

/* Take 1 or 0 from a comparator that was set to node->state.threshold, or ONEBIT_SKIP.
 * Gives 1 when it is time for onebit_block_take. It holds no more than ONEBIT_BLOCK readings. */
static inline int onebit_block_add_bit(onebit_block_t *node, int at_or_above) {
    if (node->count == ONEBIT_BLOCK) return 1;
    if (at_or_above != ONEBIT_SKIP) {
        onebit_set_(node->mask, (int)node->count, 1);
        onebit_set_(node->bits, (int)node->count, at_or_above);
        onebit_steer_(&node->state, at_or_above);
    }
    return (int)++node->count >= onebit_capacity_(node);
}

/* The same from a reading. NAN, for a read that failed, is a skip. */
static inline int onebit_block_add(onebit_block_t *node, double reading) {
    if (reading >= node->state.threshold) return onebit_block_add_bit(node, 1);
    return onebit_block_add_bit(node, reading < node->state.threshold ? 0 : ONEBIT_SKIP);
}

/* For a node with a clock: the Unix time of this block's first reading. A tick is 1/65536 s. */
static inline void onebit_block_date(onebit_block_t *node, uint32_t seconds, uint16_t ticks) {
    node->seconds = seconds;
    node->ticks = ticks;
    node->dated = 1;
}

static inline uint8_t *onebit_put_(uint8_t *out, uint32_t number, int bytes) {
    for (; bytes--; number >>= 8) *out++ = (uint8_t)number;
    return out;
}

/* Write the first `count` bits, padded with zeros to a whole byte. */
static inline uint8_t *onebit_copy_(uint8_t *out, const uint8_t *bits, int count) {
    for (; count >= 8; count -= 8) *out++ = *bits++;
    if (count) *out++ = (uint8_t)(*bits & ((1u << count) - 1));
    return out;
}

/* Forget the first `count` readings. Any after them begin the next block. */
static inline void onebit_drop_(onebit_block_t *node, int count) {
    int at, held = (int)node->count;
    if (count == held) {
        node->start = node->state;
        for (at = 0; at < ONEBIT_MASK_BYTES; at++) node->mask[at] = node->bits[at] = 0;
    } else {
        for (at = 0; at < held; at++) {
            int from = at + count;
            if (at < count && onebit_get_(node->mask, at))
                onebit_steer_(&node->start, onebit_get_(node->bits, at));
            onebit_set_(node->mask, at, from < held && onebit_get_(node->mask, from));
            onebit_set_(node->bits, at, from < held && onebit_get_(node->bits, from));
        }
    }
    node->first += (uint32_t)count;
    node->count = (uint16_t)(held - count);
    node->dated = 0;
}

/* Write as many readings as fit, and begin the next block. Gives the payload's size: 0 if there
 * are no readings, or if max_bytes leaves room for none, and then they are lost. */
static inline int onebit_block_take(onebit_block_t *node, uint8_t payload[ONEBIT_BLOCK_BYTES]) {
    const onebit_state_t *start = &node->start;
    int count = onebit_capacity_(node), step = start->step + ONEBIT_COLD_STEP_, masked;
    unsigned flags = node->dated ? 0x4000u : 0;
    uint8_t *out = payload;
    onebit_float_t_ threshold;
    if (count > (int)node->count) count = (int)node->count;
    if (!count) {
        if (node->count) onebit_drop_(node, (int)node->count);
        return 0;
    }
    masked = onebit_first_skip_(node) < count;
    if (masked) flags |= 0x8000u;
    threshold.number = start->threshold;
    *out++ = 1;
    out = onebit_put_(out, (unsigned)count | flags, 2);
    out = onebit_put_(out, node->first, 4);
    out = onebit_put_(out, threshold.bits, 4);
    out = onebit_put_(out, (uint32_t)(step | (start->run + 8) << 9), 2);
    if (node->dated) out = onebit_put_(onebit_put_(out, node->ticks, 2), node->seconds, 4);
    if (masked) out = onebit_copy_(out, node->mask, count);
    out = onebit_copy_(out, node->bits, count);
    onebit_drop_(node, count);
    return (int)(out - payload);
}

/* Spell a payload as the line that `onebit bridge` reads, one character at a time. */
static inline void onebit_block_print(const uint8_t *payload, int size, void (*put)(char)) {
    static const char digits[] = "0123456789abcdef";
    uint8_t checksum = 0;
    int at;
    put('\n'); /* ends whatever the boot or a log left on the line */
    put('K');
    put(' ');
    for (at = 0; at <= size; at++) {
        uint8_t byte = at < size ? payload[at] : checksum;
        checksum = (uint8_t)(checksum - byte);
        put(digits[byte >> 4]);
        put(digits[byte & 15]);
    }
    put('\n');
}

#endif
