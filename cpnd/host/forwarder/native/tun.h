/* The TUN device. Runs of segments are split as they are read, and merged as they are written. */
#pragma once

#include <linux/virtio_net.h>
#include <sys/uio.h>

#include "inner.h"
#include "wire.h"

#ifndef VIRTIO_NET_HDR_GSO_UDP_L4
#define VIRTIO_NET_HDR_GSO_UDP_L4 5
#endif

struct engine;

enum {
    VIRTIO_BYTES = sizeof(struct virtio_net_hdr),
    MAX_RUN_SEGMENTS = 64,
    MAX_RUNS = 16,
    TUN_BUFFER_BYTES = 65600,
    SCRATCH_BYTES = 128 << 10,
};

/* Packets of one flow that wait to be written as one. They stay where they were opened. */
struct run {
    struct inner first;
    size_t data_offset; /* 0 if nothing can join it */
    size_t data_bytes, count;
    struct iovec packets[MAX_RUN_SEGMENTS];
};

struct tun {
    int fd;
    size_t header_bytes; /* VIRTIO_BYTES or 0 */
    _Atomic bool is_gone; /* read without the lock */
    bool was_written;
    size_t reads_since_empty, shedding_credit;
    size_t counted_reads;
    double counted_since;
    bool is_flooded;
    size_t run_count, scratch_used;
    struct run runs[MAX_RUNS];
    _Alignas(64) uint8_t buffer[TUN_BUFFER_BYTES];
    uint8_t scratch[SCRATCH_BYTES];
};

/* tun_read.c */
void tun_read(struct engine *e);
/* For the engine's thread, between rounds and without the lock. Under a flood it sleeps briefly. */
void tun_moderate(struct engine *e);

/* tun_write.c */
/* The packet must stay in place until `tun_flush`. Without `parsed` it is written as it is. */
void tun_write(struct engine *e, const uint8_t *packet, size_t size, const struct inner *parsed);
/* Room that lasts until `tun_flush`, for a packet that is not in the inbox. */
uint8_t *tun_scratch(struct engine *e, size_t size);
void tun_flush(struct engine *e);
