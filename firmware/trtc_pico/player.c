/* Plays a table with three PIO state machines and four DMA channels, and no help from the processor.
 *
 *   sequence --SEQUENCE_DMA--> repeater --FRAME_DMA--> PATTERN_DMA --> shifter --> timer
 *
 * The sequence holds each symbol's frame as an address, and LOOP_DMA restarts it at its end. The
 * repeater passes each address on once for each period. FRAME_DMA starts PATTERN_DMA there, which
 * feeds that frame's bytes to the shifter. The timer latches only once the shifter has signalled a
 * whole pattern, so a stall could make a latch late but never wrong.
 */
#include "pins.h"
#include "trtc_frame.h"

enum { SHIFTER, TIMER };  /* in PIO0 */
enum { REPEATER };        /* in PIO1 */
enum { PATTERN_DMA, FRAME_DMA, SEQUENCE_DMA, LOOP_DMA, CHANNELS };
enum { SHIFTED = 0 };     /* the flag between the shifter and the timer */

_Static_assert(HALF_CLOCK_TICKS >= 4 && HALF_CLOCK_TICKS <= 16, "a delay has four bits");

/* The timer holds its padding in ISR, and the slots of a period, less one, in OSR. It writes the
 * latch and sync pins from X, and its optional side-set pin is the latch. Both ways round take
 * TIMER_TICKS plus the padding. */
enum { LATER_SLOT = 0, AWAIT_SHIFTER = 1, PADDING = 5, FIRST_SLOT = 8, TIMER_END = 10 };
/* The latch is high for a period of the shift clock, as far as three instructions can last. */
enum { LATCH_TICKS = HALF_CLOCK_TICKS < 12 ? 2 * HALF_CLOCK_TICKS : 24 };
enum { TIMER_TICKS = 13 + LATCH_TICKS };
static const uint16_t timer_program[TIMER_END] = {
    [LATER_SLOT] = SET(X, 1) | DELAY(1),
    [AWAIT_SHIFTER] = WAIT_IRQ(SHIFTED),
    MOV(PINS, X) | DELAY((LATCH_TICKS - 1) / 3),
    /* The wait has cleared the flag, but rp2040py wakes the shifter only at this instruction. */
    IRQ_CLEAR(SHIFTED) | DELAY((LATCH_TICKS - 2) / 3),
    MOV(X, ISR) | DELAY((LATCH_TICKS - 3) / 3),
    [PADDING] = JMP_X_DEC(PADDING) | SIDE_BIT,
    SET(PINS, 0) | DELAY(7),
    JMP_Y_DEC(LATER_SLOT),
    [FIRST_SLOT] = MOV(Y, OSR),
    SET(X, 3), /* wraps to AWAIT_SHIFTER */
};

/* The repeater holds the periods of a symbol, less one, in Y. */
enum { REPEAT = 2, REPEATER_END = 5 };
static const uint16_t repeater_program[REPEATER_END] = {
    PULL,
    MOV(X, Y),
    [REPEAT] = MOV(ISR, OSR),
    PUSH,
    JMP_X_DEC(REPEAT),
};

/* A slot leaves this much beside the shift clocks: 17 for the shifter's set-up and the latch, and
 * the rest for DMA to move to the next frame. */
enum { SPARE_TICKS = 48, SHORTEST_SLOT_TICKS = 125 };

static uint32_t sequence[TRTC_MAX_SEQUENCE];
static uint32_t loop_address;
static size_t loaded_pattern_size;

/* An OUT must not cross the end of a byte, so a clock's bits are gathered in equal pieces whose
 * size divides 8. */
static unsigned piece_bits(void) {
    unsigned chains = trtc_board_chains();
    return chains & -chains;
}

static unsigned gather_ticks(void) {
    return 2 * (trtc_board_chains() / piece_bits()) - 1;
}

/* The clock stays high while the next bits are gathered, so that may leave nothing to add. */
static unsigned high_delay(void) {
    return HALF_CLOCK_TICKS > 1 + gather_ticks() ? HALF_CLOCK_TICKS - 1 - gather_ticks() : 0;
}

static unsigned clocks_of(size_t pattern_size) {
    return (8 * pattern_size + trtc_board_chains() - 1) / trtc_board_chains();
}

uint32_t trtc_board_shortest_slot(size_t pattern_size) {
    uint32_t clock_ticks = HALF_CLOCK_TICKS + 1 + high_delay() + gather_ticks();
    uint32_t ticks = clocks_of(pattern_size) * clock_ticks + SPARE_TICKS;
    return ticks > SHORTEST_SLOT_TICKS ? ticks : SHORTEST_SLOT_TICKS;
}

static uint32_t wrap(unsigned to, unsigned end) {
    return to << PIO_WRAP_TO_AT | (end - 1) << PIO_WRAP_AFTER_AT;
}

/* The shifter's program depends on the panel. It follows the timer's, and with seven chains the
 * two fill the 32 instructions. Its side-set pin is the clock, which rests high. */
static void load_shifter(size_t pattern_size) {
    unsigned chains = trtc_board_chains(), piece = piece_bits(), clocks = clocks_of(pattern_size);
    unsigned first_clock_skips = (clocks * chains - 8 * pattern_size) / piece;
    volatile uint32_t *program = PIO0->program;
    unsigned at = TIMER_END;

    /* Y counts the clocks. No register is free to keep their number, and SET has five bits. */
    program[at++] = SET(Y, (clocks - 1) / 32) | SIDE_BIT;
    program[at++] = MOV(ISR, Y) | SIDE_BIT;
    program[at++] = SET(Y, (clocks - 1) % 32) | SIDE_BIT;
    program[at++] = IN(Y, 5) | SIDE_BIT;
    program[at++] = MOV(Y, ISR) | SIDE_BIT;
    unsigned gather = at + 1;
    program[at++] = JMP(first_clock_skips ? gather + 2 * first_clock_skips - 1 : gather) | SIDE_BIT;
    program[at++] = OUT(ISR, piece) | SIDE_BIT;
    for (unsigned gathered = piece; gathered < chains; gathered += piece) {
        program[at++] = OUT(X, piece) | SIDE_BIT;
        program[at++] = IN(X, piece) | SIDE_BIT;
    }
    program[at++] = MOV(PINS, ISR) | DELAY(HALF_CLOCK_TICKS - 1);
    program[at++] = JMP_Y_DEC(gather) | SIDE_BIT | DELAY(high_delay());
    program[at++] = IRQ_AND_WAIT(SHIFTED) | SIDE_BIT;

    PIO0->machine[SHIFTER].execution = wrap(TIMER_END, at);
    PIO0->machine[SHIFTER].pins = FIRST_DATA_PIN << PIO_OUT_BASE_AT | chains << PIO_OUT_COUNT_AT |
                                  CLOCK_PIN << PIO_SIDE_BASE_AT | 1u << PIO_SIDE_COUNT_AT;
}

static void load_programs(size_t pattern_size) {
    load_shifter(pattern_size);
    for (unsigned at = 0; at < TIMER_END; at++) {
        PIO0->program[at] = timer_program[at];
    }
    PIO0->machine[TIMER].execution = wrap(AWAIT_SHIFTER, TIMER_END) | PIO_SIDE_OPTIONAL;
    PIO0->machine[TIMER].pins = LATCH_PIN << PIO_OUT_BASE_AT | 2u << PIO_OUT_COUNT_AT |
                                LATCH_PIN << PIO_SET_BASE_AT | 2u << PIO_SET_COUNT_AT |
                                LATCH_PIN << PIO_SIDE_BASE_AT | 2u << PIO_SIDE_COUNT_AT;
    for (unsigned at = 0; at < REPEATER_END; at++) {
        PIO1->program[at] = repeater_program[at];
    }
    PIO1->machine[REPEATER].execution = wrap(0, REPEATER_END);
    loaded_pattern_size = pattern_size;
}

/* Empty a halted machine, and point it at `start`, an instruction that jumps. */
static void restart(volatile pio_t *pio, unsigned machine, uint32_t start) {
    SET_BITS(pio->control, 1u << (PIO_RESTART_AT + machine));
    pio->machine[machine].shifting = 0;
    while (!(pio->fifo_status & 1u << (PIO_TX_EMPTY_AT + machine))) {
        pio->machine[machine].instruction = PULL_NOBLOCK;
    }
    while (!(pio->fifo_status & 1u << (PIO_RX_EMPTY_AT + machine))) {
        (void)pio->rx[machine];
    }
    pio->machine[machine].instruction = OUT(NOWHERE, 0); /* 0 means all 32 bits of OSR. */
    pio->machine[machine].instruction = start;
}

/* Put a number in a halted machine's register. It passes through OSR. */
static void load_register(volatile pio_t *pio, unsigned machine, unsigned name, uint32_t value) {
    pio->tx[machine] = value;
    pio->machine[machine].instruction = PULL;
    pio->machine[machine].instruction = MOV(name, OSR);
}

static void prepare_timer(unsigned entry, uint32_t padding, uint32_t slots) {
    restart(PIO0, TIMER, JMP(entry));
    load_register(PIO0, TIMER, ISR, padding);
    load_register(PIO0, TIMER, OSR, slots - 1);
}

static void start_shifter(size_t pattern_size) {
    if (pattern_size != loaded_pattern_size) {
        load_programs(pattern_size);
    }
    restart(PIO0, SHIFTER, JMP(TIMER_END) | SIDE_BIT);
    PIO0->machine[SHIFTER].shifting = PIO_AUTOPULL | 8u << PIO_PULL_THRESHOLD_AT | PIO_JOIN_TX;
    PIO0->flags = 1u << SHIFTED;
    SET_BITS(PIO0->control, 1u << SHIFTER);
}

/* The timer starts once a pattern is waiting, so that the first slot is as long as the others. */
static void start_timer(void) {
    while (!(PIO0->flags & 1u << SHIFTED)) {}
    SET_BITS(PIO0->control, 1u << TIMER);
}

void trtc_player_show(const uint8_t *pattern, size_t size) {
    prepare_timer(LATER_SLOT, 0, 1);
    start_shifter(size);
    for (size_t at = 0; at < size; at++) {
        while (PIO0->fifo_status & 1u << (PIO_TX_FULL_AT + SHIFTER)) {}
        PIO0->tx[SHIFTER] = (uint32_t)pattern[at] << 24;
    }
    start_timer();
    /* The timer takes the flag, latches, and comes back to wait for a pattern that never comes. */
    while (PIO0->flags & 1u << SHIFTED) {}
    while (PIO0->machine[TIMER].address != AWAIT_SHIFTER) {}
    PIO0->control = 0;
}

/* A channel that names itself as `next` starts no other. */
static void set_channel(unsigned channel, uint32_t from, uint32_t to, uint32_t count,
                        uint32_t kind, uint32_t request, uint32_t next) {
    DMA_READ(channel) = from;
    DMA_WRITE(channel) = to;
    DMA_COUNT(channel) = count;
    DMA_CONTROL(channel) =
        DMA_ENABLE | DMA_QUIET | kind | request << DMA_REQUEST_AT | next << DMA_CHAIN_AT;
}

void trtc_player_start(const trtc_playback_t *playback) {
    uint32_t frame_size = playback->slots * playback->pattern_size;
    for (size_t symbol = 0; symbol < playback->symbols; symbol++) {
        uint32_t frame = trtc_get16(playback->sequence + 2 * symbol);
        sequence[symbol] = ADDRESS_OF(playback->table[frame * frame_size]);
    }
    loop_address = ADDRESS_OF(sequence);

    prepare_timer(FIRST_SLOT, playback->slot_ticks - TIMER_TICKS, playback->slots);
    start_shifter(playback->pattern_size);
    restart(PIO1, REPEATER, JMP(0));
    load_register(PIO1, REPEATER, Y, playback->periods - 1u);
    PIO1->control = 1u << REPEATER;

    /* A byte written to a FIFO fills all four lanes, so the shifter finds it at the top. */
    set_channel(PATTERN_DMA, 0, ADDRESS_OF(PIO0->tx[SHIFTER]), frame_size,
                DMA_BYTES | DMA_STEP_READ, REQUEST_PIO0_TX0, FRAME_DMA);
    set_channel(FRAME_DMA, ADDRESS_OF(PIO1->rx[REPEATER]),
                ADDRESS_OF(DMA_READ_AND_START(PATTERN_DMA)), 1,
                DMA_WORDS, REQUEST_PIO1_RX0, FRAME_DMA);
    set_channel(SEQUENCE_DMA, loop_address, ADDRESS_OF(PIO1->tx[REPEATER]), playback->symbols,
                DMA_WORDS | DMA_STEP_READ, REQUEST_PIO1_TX0, LOOP_DMA);
    set_channel(LOOP_DMA, ADDRESS_OF(loop_address),
                ADDRESS_OF(DMA_READ_AND_START(SEQUENCE_DMA)), 1,
                DMA_WORDS, REQUEST_ALWAYS, LOOP_DMA);
    __asm__ volatile("dmb" : : : "memory"); /* DMA must see the sequence as written. */
    DMA_START = 1u << FRAME_DMA | 1u << SEQUENCE_DMA;
    start_timer();
}

void trtc_player_stop(void) {
    PIO0->control = 0;
    PIO1->control = 0;
    /* Disabled channels cannot restart one another while they are aborted. */
    for (unsigned channel = 0; channel < CHANNELS; channel++) {
        CLEAR_BITS(DMA_CONTROL(channel), DMA_ENABLE);
    }
    DMA_ABORT = (1u << CHANNELS) - 1;
    for (unsigned channel = 0; channel < CHANNELS; channel++) {
        while (DMA_CONTROL(channel) & DMA_BUSY) {}
    }
    /* The timer may have halted with the latch or sync high. */
    PIO0->machine[TIMER].instruction = SET(PINS, 0);
}
