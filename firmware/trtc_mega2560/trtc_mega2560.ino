// A trtc-hw surface controller: an Arduino Mega 2560 and a chain of 74HC595 shift registers.
// docs/firmware.md has the details. Everything that depends on the board is in this file and in
// src/trtc_config.h.
//
//   pin 51  SER of the first register      pin 22  RCLK of every register
//   pin 52  SRCLK of every register        pin 23  sync: marks a period, or triggers a VNA
//                                          pin 24  /OE of every register, with 10 kohm to 5 V

#include <SPI.h>

#include "src/trtc.h"

#ifndef __AVR_ATmega2560__
#error "Choose the board Arduino Mega 2560, or see docs/firmware.md for how to port this sketch."
#endif

const uint32_t SERIAL_BAUD = TRTC_START_BAUD;
// 16 MHz over a power of two, from 8000000 down to 125000. Lower it for long wires.
const uint32_t SPI_HZ = 8000000;

// Pins 22 to 24 share port A, so that one write raises latch and sync together.
const uint8_t LATCH_BIT = _BV(PA0);
const uint8_t SYNC_BIT = _BV(PA1);
const uint8_t DISABLE_BIT = _BV(PA2);

// The latch stays high for half a period of the shift clock, and for the two cycles that end it.
const uint32_t LATCH_CYCLES = F_CPU / SPI_HZ / 2;

// Processor cycles in the timer's interrupt, rounded up from counts made in simavr.
const uint32_t CYCLES_PER_SLOT = 319 + LATCH_CYCLES;
const uint32_t CYCLES_PER_BYTE = 8 * (F_CPU / SPI_HZ) + 14;
const uint32_t CYCLES_PER_TICK = F_CPU / TRTC_TICK_HZ;

static_assert(CYCLES_PER_TICK == 8, "timer 1 runs at an eighth of the clock");
static_assert(F_CPU % SPI_HZ == 0 && (F_CPU / SPI_HZ & (F_CPU / SPI_HZ - 1)) == 0 &&
                  F_CPU / SPI_HZ >= 2 && F_CPU / SPI_HZ <= 128,
              "SPI_HZ must be the clock over 2, 4, 8, 16, 32, 64 or 128");

void trtc_board_send(uint8_t byte) {
    Serial.write(byte);
}

void trtc_board_shift(const uint8_t *pattern, size_t size) {
    // A long pattern outlasts the UART's buffer, so the UART may interrupt the timer's interrupt.
    interrupts();
    while (size--) {
        SPI.transfer(*pattern++);
    }
}

void trtc_board_latch(bool sync) {
    PORTA |= sync ? LATCH_BIT | SYNC_BIT : LATCH_BIT;
    __builtin_avr_delay_cycles(LATCH_CYCLES);
    PORTA &= ~LATCH_BIT;
}

void trtc_board_sync(bool high) {
    if (high) {
        PORTA |= SYNC_BIT;
    } else {
        PORTA &= ~SYNC_BIT;
    }
}

// Timer 3 counts half microseconds, and wraps after 32 ms. A missed wrap only lengthens a wait.
uint32_t trtc_board_microseconds(void) {
    static uint32_t microseconds;
    static uint16_t counted;
    uint16_t passed = (uint16_t)(TCNT3 - counted) / 2;
    counted += 2 * passed;
    return microseconds += passed;
}

void trtc_board_enable_outputs(void) {
    PORTA &= ~DISABLE_BIT;
}

void trtc_board_start_timer(uint32_t ticks) {
    noInterrupts();
    OCR1A = ticks - 1;
    TCNT1 = 0;
    TIFR1 = _BV(OCF1A);
    TCCR1B = _BV(WGM12) | _BV(CS11);  // Restart at each match; an eighth of the clock.
    TIMSK1 = _BV(OCIE1A);
    interrupts();
}

void trtc_board_stop_timer(void) {
    noInterrupts();
    TIMSK1 = 0;
    TCCR1B = _BV(WGM12);
    interrupts();
}

uint32_t trtc_board_shortest_slot(size_t pattern_size) {
    // A third of each slot is left for the serial port.
    uint32_t cycles = (CYCLES_PER_SLOT + CYCLES_PER_BYTE * pattern_size) * 3 / 2;
    return (cycles + CYCLES_PER_TICK - 1) / CYCLES_PER_TICK;
}

// The latch is pulsed here, not by the timer's output pin, so that it can never catch a pattern
// half shifted.
ISR(TIMER1_COMPA_vect) {
    TIMSK1 = 0;
    trtc_tick();
    PORTA &= ~SYNC_BIT;  // Only now, so that the pulse is long enough for a trigger input.
    noInterrupts();
    TIMSK1 = _BV(OCIE1A);
}

void setup() {
    PORTA = DISABLE_BIT;  // High before it becomes an output.
    DDRA = LATCH_BIT | SYNC_BIT | DISABLE_BIT;
    TIMSK0 = 0;  // The interrupt behind millis() would make the latch late.
    TCCR3A = 0;
    TCCR3B = _BV(CS31);  // Run freely, at an eighth of the clock.
    TCCR1A = 0;
    trtc_board_stop_timer();
    SPI.begin();
    SPI.beginTransaction(SPISettings(SPI_HZ, MSBFIRST, SPI_MODE0));
    Serial.begin(SERIAL_BAUD);
    trtc_start();
}

void loop() {
    int byte = Serial.read();
    if (byte >= 0) {
        trtc_receive(byte);
    }
    trtc_poll();
}
