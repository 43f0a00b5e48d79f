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

enum { ONEBIT_COLD_STEP_ = 160, ONEBIT_TOP_ = 360, ONEBIT_LONGEST_RUN_ = 8 };

typedef struct {
    float threshold;
    int16_t step; /* counted from the cold step, so that zeros are the cold state */
    int8_t run;
} onebit_state_t;

typedef struct {
    onebit_state_t state; /* state.threshold is for the next reading; the rest is private */
    onebit_state_t start;
    uint32_t first, seconds;
    uint16_t count, ticks;
    uint8_t dated, skipped;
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

/* Take 1 or 0 from a comparator that was set to node->state.threshold, or ONEBIT_SKIP.
 * Gives 1 when the block is full. It then takes no more until onebit_block_take. */
static inline int onebit_block_add_bit(onebit_block_t *node, int at_or_above) {
    uint8_t bit = (uint8_t)(1u << node->count % 8);
    if (node->count == ONEBIT_BLOCK) return 1;
    if (at_or_above == ONEBIT_SKIP) {
        node->skipped = 1;
    } else {
        node->mask[node->count / 8] |= bit;
        if (at_or_above) node->bits[node->count / 8] |= bit;
        onebit_steer_(&node->state, at_or_above);
    }
    return ++node->count == ONEBIT_BLOCK;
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

static inline uint8_t *onebit_move_(uint8_t *out, uint8_t *mask, int bytes, int wanted) {
    for (; bytes--; *mask++ = 0)
        if (wanted) *out++ = *mask;
    return out;
}

/* Write the block, full or not, and begin the next. Gives its size: 0 if it has no readings. */
static inline int onebit_block_take(onebit_block_t *node, uint8_t payload[ONEBIT_BLOCK_BYTES]) {
    const onebit_state_t *start = &node->start;
    unsigned flags = (node->dated ? 0x4000u : 0) | (node->skipped ? 0x8000u : 0);
    int bytes = (node->count + 7) / 8, step = start->step + ONEBIT_COLD_STEP_;
    uint8_t *out = payload;
    onebit_float_t_ threshold;
    if (!node->count) return 0;
    threshold.number = start->threshold;
    *out++ = 1;
    out = onebit_put_(out, node->count | flags, 2);
    out = onebit_put_(out, node->first, 4);
    out = onebit_put_(out, threshold.bits, 4);
    out = onebit_put_(out, (uint32_t)(step | (start->run + 8) << 9), 2);
    if (node->dated) out = onebit_put_(onebit_put_(out, node->ticks, 2), node->seconds, 4);
    out = onebit_move_(out, node->mask, bytes, node->skipped);
    out = onebit_move_(out, node->bits, bytes, 1);
    node->start = node->state;
    node->first += node->count;
    node->count = node->dated = node->skipped = 0;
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
