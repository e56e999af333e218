// Holds each packet of netfilter's queue 0 back for the microseconds in its argument, as netem would.
//
// Many kernels are built without netem. The packets stay in the kernel, and only their numbers come here, so TCP sees a
// true round trip, its handshake included. The program prints a line once it listens. When its input ends, it lets the
// packets that it still holds go on time, and exits.
//
// With `--stall QUEUE`, it holds every packet of that queue until its input ends.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <linux/netfilter.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/nfnetlink_queue.h>
#include <linux/netlink.h>
#include <poll.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

enum { CAPACITY = 1 << 16, SECOND = 1000000000 };

// A ring of the packets that are held, oldest first.
static struct {
    uint32_t id;
    int64_t due;
} held[CAPACITY];
static uint64_t oldest, next;
static int kernel, queue;

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (int64_t)time.tv_sec * SECOND + time.tv_nsec;
}

struct message {
    struct nlmsghdr header;
    struct nfgenmsg queue;
    char attributes[64];
};

static struct message begin(int type) {
    struct nlmsghdr header = {.nlmsg_len = NLMSG_LENGTH(sizeof(struct nfgenmsg)),
                              .nlmsg_type = NFNL_SUBSYS_QUEUE << 8 | type,
                              .nlmsg_flags = NLM_F_REQUEST};
    return (struct message){.header = header, .queue.res_id = htons(queue)};
}

static void add(struct message *message, int type, const void *value, size_t size) {
    struct nlattr head = {.nla_len = NLA_HDRLEN + size, .nla_type = type};
    char *end = (char *)message + message->header.nlmsg_len;
    memcpy(end, &head, sizeof head);
    memcpy(end + NLA_HDRLEN, value, size);
    message->header.nlmsg_len += NLA_ALIGN(head.nla_len);
}

static void submit(const struct message *message) {
    if (send(kernel, message, message->header.nlmsg_len, 0) < 0) err(1, "writing to netfilter's queue");
}

static void take_queue(void) {
    kernel = socket(AF_NETLINK, SOCK_RAW, NETLINK_NETFILTER);
    int room = 64 << 20;
    if (kernel < 0 || setsockopt(kernel, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room) < 0)
        err(1, "opening netfilter's queue, which needs root");
    struct nfqnl_msg_config_cmd bind = {.command = NFQNL_CFG_CMD_BIND};
    struct nfqnl_msg_config_params no_contents = {.copy_mode = NFQNL_COPY_META};
    // Without this flag, the kernel first cuts large packets up.
    uint32_t whole = htonl(NFQA_CFG_F_GSO), capacity = htonl(CAPACITY);
    struct message message = begin(NFQNL_MSG_CONFIG);
    add(&message, NFQA_CFG_CMD, &bind, sizeof bind);
    add(&message, NFQA_CFG_PARAMS, &no_contents, sizeof no_contents);
    add(&message, NFQA_CFG_QUEUE_MAXLEN, &capacity, sizeof capacity);
    add(&message, NFQA_CFG_FLAGS, &whole, sizeof whole);
    add(&message, NFQA_CFG_MASK, &whole, sizeof whole);
    submit(&message);
}

static void hold_arrivals(int64_t delay) {
    union {
        struct message message;
        char bytes[4096];
    } in;
    while (recv(kernel, &in, sizeof in, MSG_DONTWAIT) > 0) {
        if (in.message.header.nlmsg_type == NLMSG_ERROR) {
            errno = -((struct nlmsgerr *)NLMSG_DATA(&in))->error;
            err(1, "netfilter's queue refused; the kernel needs the module nfnetlink_queue");
        }
        struct nlattr first;
        memcpy(&first, in.message.attributes, sizeof first);
        if (first.nla_type != NFQA_PACKET_HDR) errx(1, "a message from netfilter's queue names no packet");
        memcpy(&held[next % CAPACITY].id, in.message.attributes + NLA_HDRLEN, sizeof(uint32_t));
        held[next++ % CAPACITY].due = now() + delay;
    }
    if (errno != EAGAIN) err(1, "reading netfilter's queue");
}

// One verdict covers every packet up to the one that it names.
static void release_due(void) {
    uint64_t before = oldest;
    for (int64_t time = now(); oldest < next && held[oldest % CAPACITY].due <= time;) oldest++;
    if (oldest == before) return;
    struct nfqnl_msg_verdict_hdr verdict = {.verdict = htonl(NF_ACCEPT), .id = held[(oldest - 1) % CAPACITY].id};
    struct message message = begin(NFQNL_MSG_VERDICT_BATCH);
    add(&message, NFQA_VERDICT_HDR, &verdict, sizeof verdict);
    submit(&message);
}

int main(int count, char **arguments) {
    int64_t delay = count == 2 ? atoll(arguments[1]) * 1000 : 0;
    bool stalls = count == 3 && strcmp(arguments[1], "--stall") == 0;
    if (delay <= 0 && !stalls) errx(2, "usage: bench-delay MICROSECONDS | --stall QUEUE");
    if (stalls) queue = atoi(arguments[2]);
    take_queue();
    hold_arrivals(delay);
    puts("listening");
    fflush(stdout);

    if (stalls) {
        while (getchar() != EOF) continue;
        hold_arrivals(0);
        release_due();
        return 0;
    }

    struct pollfd sources[] = {{.fd = kernel, .events = POLLIN}, {.fd = 0, .events = POLLIN}};
    for (bool ending = false; !ending || oldest < next;) {
        int64_t left = oldest < next ? held[oldest % CAPACITY].due - now() : SECOND;
        if (left < 0) left = 0;
        struct timespec patience = {.tv_sec = left / SECOND, .tv_nsec = left % SECOND};
        if (ppoll(sources, ending ? 1 : 2, &patience, NULL) < 0) err(1, "waiting for packets");
        if (sources[1].revents) ending = true;
        hold_arrivals(delay);
        release_due();
    }
}
