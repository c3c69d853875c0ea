/* A stand-in for a vendor's VISA library: the standard C calls, over one loopback socket.
 * Like some real ones, it ends a read as soon as the input runs dry. */
#include <arpa/inet.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define TERMCHAR_READ 0x3FFF0005
#define COUNT_READ 0x3FFF0006
#define NOT_FOUND ((int32_t)0xBFFF0011)
#define TIMED_OUT ((int32_t)0xBFFF0015)
#define CONNECTION_LOST ((int32_t)0xBFFF00A6)
#define ATTR_TIMEOUT 0x3FFF001A
#define ATTR_NODELAY 0x3FFF019A
#define ATTR_CLASS 0xBFFF0001
#define ATTR_TERMCHAR_ON 0x3FFF0038
#define MANAGER 1000000

static int timeout_ms = 2000, termchar_on;
static char resource_class[8];
int nodelay_requests, device_clears;

int32_t viOpenDefaultRM(uint32_t *session) { *session = MANAGER; return 0; }
int32_t viDisableEvent(void) { return 0; }
int32_t viDiscardEvents(void) { return 0; }
int32_t viClear(void) { device_clears++; return 0; }
int32_t viClose(uint32_t session) { return session == MANAGER ? 0 : close(session); }

/* A name is "socket-PORT" or "instr-PORT", as an alias of the vendor's might be. */
int32_t viParseRsrcEx(uint32_t manager, const char *name, uint16_t *interface, uint16_t *board,
                      char *class, char *expanded, char *alias) {
    *interface = 6;
    *board = 0;
    strcpy(resource_class, name[0] == 's' ? "SOCKET" : "INSTR");
    strcpy(class, resource_class);
    strcpy(expanded, name);
    strcpy(alias, name);
    return 0;
}

int32_t viOpen(uint32_t manager, const char *name, uint32_t mode, uint32_t ms, uint32_t *session) {
    unsigned short port;
    if (sscanf(name, "%*[a-z]-%hu", &port) != 1) return NOT_FOUND;
    struct sockaddr_in peer = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
    int on = 1, link = socket(AF_INET, SOCK_STREAM, 0);
    setsockopt(link, IPPROTO_TCP, 1 /* TCP_NODELAY, for the tests' own speed */, &on, sizeof on);
    *session = link;
    termchar_on = 0;
    return connect(link, (struct sockaddr *)&peer, sizeof peer) ? NOT_FOUND : 0;
}

int32_t viSetAttribute(uint32_t session, uint32_t attribute, uintptr_t value) {
    if (attribute == ATTR_TIMEOUT) timeout_ms = value;
    if (attribute == ATTR_TERMCHAR_ON) termchar_on = value;
    if (attribute == ATTR_NODELAY) nodelay_requests += value;
    return 0;
}

int32_t viGetAttribute(uint32_t session, uint32_t attribute, void *value) {
    if (attribute == ATTR_CLASS) strcpy(value, resource_class);
    return 0;
}

int32_t viWrite(uint32_t session, const char *data, uint32_t size, uint32_t *count) {
    *count = send(session, data, size, MSG_NOSIGNAL);
    return *count == size ? 0 : CONNECTION_LOST;
}

int32_t viRead(uint32_t session, char *data, uint32_t size, uint32_t *count) {
    struct pollfd input = {session, POLLIN};
    for (*count = 0; *count < size;) {
        if (poll(&input, 1, *count ? 0 : timeout_ms) < 1) return *count ? 0 : TIMED_OUT;
        if (recv(session, data + *count, 1, 0) < 1) return CONNECTION_LOST;
        if (data[(*count)++] == '\n' && termchar_on) return TERMCHAR_READ;
    }
    return COUNT_READ;
}
