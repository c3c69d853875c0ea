/* The controller's side of the trtc serial protocol (docs/protocol.md), in C99 with no heap. */
#ifndef TRTC_H
#define TRTC_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "trtc_config.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The board calls these. */

/* Once, with the outputs disabled and the serial port ready. */
void trtc_start(void);
/* From the main loop, with each byte received. */
void trtc_receive(uint8_t byte);
/* From the timer's interrupt, at each slot's start. It may interrupt trtc_receive. */
void trtc_tick(void);

/* The board provides these. */

/* Queue one byte for the host, waiting for room if need be. */
void trtc_board_send(uint8_t byte);
/* Shift a pattern in, first byte and highest bit first, and return when all of it has arrived. */
void trtc_board_shift(const uint8_t *pattern, size_t size);
/* Move the shifted pattern to the outputs. With `sync`, pulse the sync pin too. */
void trtc_board_latch(bool sync);
void trtc_board_enable_outputs(void);
/* Call trtc_tick every `ticks`, starting within that time. */
void trtc_board_start_timer(uint32_t ticks);
/* Once this returns, trtc_tick is not running and will not be called. */
void trtc_board_stop_timer(void);
/* The shortest slot, in ticks, that leaves time to serve the serial port. */
uint32_t trtc_board_shortest_slot(size_t pattern_size);

#ifdef __cplusplus
}
#endif

#endif
