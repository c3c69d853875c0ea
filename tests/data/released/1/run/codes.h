/* Codes from trtc-hw. The last line is the lowest bit of a pattern's last byte. */
#ifndef TRTC_CODES_H
#define TRTC_CODES_H

#include <stdint.h>

#define TRTC_CODES_FORMAT_VERSION 1
#define TRTC_CODES_TITLE ""
#define TRTC_CODES_SIMULATED 1
#define TRTC_CODES_CONSTELLATION "bpsk"
#define TRTC_CODES_GROUPS 2
#define TRTC_CODES_ELEMENTS 6
#define TRTC_CODES_FRAMES 4
#define TRTC_CODES_SLOTS 4
#define TRTC_CODES_LINES 6
#define TRTC_CODES_PATTERN_BYTES 1

static const uint8_t
trtc_codes[TRTC_CODES_FRAMES][TRTC_CODES_SLOTS][TRTC_CODES_PATTERN_BYTES] = {
    { /* frame 0 */
        {0x3F},
        {0x32},
        {0x00},
        {0x05},
    },
    { /* frame 1 */
        {0x00},
        {0x08},
        {0x3F},
        {0x36},
    },
    { /* frame 2 */
        {0x3F},
        {0x36},
        {0x00},
        {0x08},
    },
    { /* frame 3 */
        {0x00},
        {0x05},
        {0x3F},
        {0x32},
    },
};

#endif
