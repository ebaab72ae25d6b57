/* Reads the TUN device, and finishes what the kernel left to us: checksums and segmentation. */
#include <errno.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

#include "checksum.h"
#include "engine.h"

enum { ROUND_READS = 64, MAX_HEADERS_BYTES = 512 };
enum { NAP_NS = 100000, LEAST_READS_PER_NAP = 4, NAPS_PER_COUNT = 10 };

/* In UDP a checksum of 0 means none. Its other form, all ones, is right for any protocol. */
static void store_transport_checksum(uint8_t *field, uint64_t sum)
{
    checksum_store(field, sum);
    if (!load16(field))
        store16(field, 0xFFFF);
}

/* The field already holds the sum of the pseudo-header. */
static bool finish_checksum(const struct virtio_net_hdr *virtio, uint8_t *packet, size_t size)
{
    size_t start = virtio->csum_start, field = start + virtio->csum_offset;
    if (field + 2 > size)
        return false;
    store_transport_checksum(packet + field, checksum_add(0, packet + start, size - start));
    return true;
}

/* The sum of a run's pseudo-header, without the length. */
static uint64_t pseudo_sum(const struct inner *run, size_t size, const uint8_t *field)
{
    if (run->address_bytes == 4 || run->header_bytes == IPV6_BYTES)
        return checksum_pseudo(run, 0);
    /* A routing header may hide the final destination, so start from the kernel's own sum. */
    return checksum_add((uint16_t)~htons((uint16_t)(size - run->header_bytes)), field, 2);
}

static bool split(struct engine *e, const struct virtio_net_hdr *virtio, uint8_t *packet,
                  size_t size)
{
    struct inner run;
    struct steering steering = {0};
    uint8_t headers[MAX_HEADERS_BYTES];
    if (!inner_parse(packet, size, &run))
        return false;
    /* The kernel's `hdr_len` is not to be trusted for forwarded traffic. */
    size_t offset = inner_data_offset(&run, size), step = virtio->gso_size;
    bool is_tcp = run.protocol == PROTOCOL_TCP;
    if (!offset || offset > sizeof headers || offset == size || !step ||
        is_tcp == (virtio->gso_type == VIRTIO_NET_HDR_GSO_UDP_L4))
        return false;
    size_t field = is_tcp ? TCP_CHECKSUM : UDP_CHECKSUM;
    uint64_t pseudo = pseudo_sum(&run, size, run.ports + field);
    memcpy(headers, packet, offset);
    store16(headers + run.header_bytes + field, 0);

    /* Each segment's headers overwrite the end of the one before, which has left by then. */
    for (size_t at = 0, number = 0; offset + at < size; at += step, number++) {
        uint8_t *segment = packet + at, *transport = segment + run.header_bytes;
        size_t length = smaller(offset + step, size - at), carried = length - run.header_bytes;
        memcpy(segment, headers, offset);
        if (run.address_bytes == 4)
            store16(segment + IPV4_ID, load16(segment + IPV4_ID) + (uint32_t)number);
        set_packet_size(segment, length);
        if (is_tcp) {
            store32(transport + TCP_SEQUENCE, load32(transport + TCP_SEQUENCE) + (uint32_t)at);
            if (at + length < size)
                transport[TCP_FLAGS] &= (uint8_t) ~(TCP_FIN | TCP_PSH);
            if (at)
                transport[TCP_FLAGS] &= (uint8_t)~TCP_CWR;
        } else {
            store16(transport + UDP_LENGTH, (uint32_t)carried);
        }
        uint64_t sum = checksum_add(pseudo + htons((uint16_t)carried), transport, carried);
        (is_tcp ? checksum_store : store_transport_checksum)(transport + field, sum);
        source_receive(e, segment, length, &steering);
    }
    return true;
}

static bool take(struct engine *e, uint8_t *data, size_t size)
{
    struct virtio_net_hdr virtio = {0};
    if (size < e->tun.header_bytes)
        return false;
    memcpy(&virtio, data, e->tun.header_bytes);
    data += e->tun.header_bytes;
    size -= e->tun.header_bytes;
    if (virtio.gso_type != VIRTIO_NET_HDR_GSO_NONE)
        return split(e, &virtio, data, size);
    if (virtio.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM && !finish_checksum(&virtio, data, size))
        return false;
    source_receive(e, data, size, &(struct steering){0});
    return true;
}

void tun_read(struct engine *e)
{
    struct tun *tun = &e->tun;
    for (size_t reads = 0, bytes = 0; reads < ROUND_READS && bytes < ROUND_BYTES; reads++) {
        fence(tun->buffer, sizeof tun->buffer, sizeof tun->buffer);
        ssize_t size = read(tun->fd, tun->buffer, sizeof tun->buffer);
        if (size < 0 && (errno == EAGAIN || errno == EINTR)) {
            tun->reads_since_empty = 0;
            return;
        }
        /* EINVAL: the kernel could not describe one packet in a virtio header, and dropped it. */
        if (size == 0 || (size < 0 && errno != EINVAL)) {
            epoll_ctl(e->poller, EPOLL_CTL_DEL, tun->fd, NULL);
            tun->is_gone = e->events.should_ring = true;
            return;
        }
        size_t length = size < 0 ? 0 : smaller((size_t)size, sizeof tun->buffer);
        fence(tun->buffer, length, sizeof tun->buffer);
        tun->reads_since_empty++;
        tun->counted_reads++;
        bytes += length;
        if (!take(e, tun->buffer, length))
            e->drops.malformed_packet++;
    }
}

/* Interrupt moderation, as network cards do it. A wake-up for each packet costs its sender and us
 * more than the packet does. Traffic that waits for answers is slowed by a nap, and so ends them. */
void tun_moderate(struct engine *e)
{
    struct tun *tun = &e->tun;
    double now = engine_now(e), naps = (now - tun->counted_since) * 1e9 / NAP_NS;
    if (naps >= NAPS_PER_COUNT) {
        tun->is_flooded = (double)tun->counted_reads >= LEAST_READS_PER_NAP * naps;
        tun->counted_reads = 0;
        tun->counted_since = now;
    }
    if (tun->is_flooded && !tun->reads_since_empty)
        nanosleep(&(struct timespec){.tv_nsec = NAP_NS}, NULL);
}
