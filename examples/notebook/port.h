/* The CPU's I/O ports. */
#include <stdint.h>

#define PORT_OUT(type, port, value) __asm__ volatile("out %0, %1" ::"a"((type)(value)), "d"((uint16_t)(port)))
#define PORT_IN(type, port)                                                 \
    ({                                                                      \
        type value;                                                         \
        __asm__ volatile("in %1, %0" : "=a"(value) : "d"((uint16_t)(port))); \
        value;                                                              \
    })

#define out8(port, value) PORT_OUT(uint8_t, port, value)
#define out16(port, value) PORT_OUT(uint16_t, port, value)
#define in8(port) PORT_IN(uint8_t, port)
#define in16(port) PORT_IN(uint16_t, port)
