/* The engine's life, its lock and its thread. */
#include "engine.h"

#include <errno.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

/* What the poller reports, apart from port numbers. */
enum { READY_TUN = 0x10000, READY_STOP, READY_ALARM, MAX_READY = 16 };
enum { ALARM_MARGIN_NS = 1000 }; /* so that rounding never makes it ring before the deadline */

double engine_now(const struct engine *e)
{
    struct timespec now;
    if (!e->has_thread)
        return e->stepped_time;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

void engine_fall_back(struct engine *e, enum offload offload, int error)
{
    if (e->offloads & offload)
        events_emit(e, (struct event){EVENT_FALLBACK, .numbers = {offload, (uint32_t)error}});
    e->offloads &= ~(unsigned)offload;
}

/* A busy thread would retake a plain mutex before a sleeper woke. The turnstile makes it queue. */
void engine_enter(struct engine *e)
{
    pthread_mutex_lock(&e->turnstile);
    pthread_mutex_lock(&e->lock);
    pthread_mutex_unlock(&e->turnstile);
    e->now = engine_now(e);
}

/* It is only ever brought forward. To ring early now and then costs less than to set it often. */
static void set_alarm(struct engine *e)
{
    double at = e->layer.deadline;
    if (at >= e->alarm_at || !e->has_thread)
        return;
    e->alarm_at = at;
    int64_t at_ns = (int64_t)(most(at, e->now) * 1e9) + ALARM_MARGIN_NS;
    struct itimerspec when = {.it_value = {at_ns / 1000000000, at_ns % 1000000000}};
    timerfd_settime(e->alarm, TFD_TIMER_ABSTIME, &when, NULL);
}

void engine_leave(struct engine *e)
{
    tun_flush(e);
    outbox_flush(e);
    order_free_spent(e);
    set_alarm(e);
    events_ring(&e->events);
    e->is_bulk = false;
    pthread_mutex_unlock(&e->lock);
}

/* Sockets come first: they bring the control packets. Returns false when told to stop. */
static bool run_round(struct engine *e, const struct epoll_event *ready, int count)
{
    bool is_tun_ready = false, goes_on = true;
    engine_enter(e);
    shares_age(&e->tun_shares, e->now);
    shares_age(&e->socket_shares, e->now);
    e->tun.was_written = false;
    for (int at = 0; at < count; at++) {
        struct port *port;
        if (ready[at].data.u32 == READY_STOP)
            goes_on = false;
        else if (ready[at].data.u32 == READY_TUN)
            is_tun_ready = true;
        else if (ready[at].data.u32 == READY_ALARM)
            e->alarm_at = INFINITY;
        else if ((port = port_find(e, ready[at].data.u32)))
            port_read(e, port);
    }
    if (!is_tun_ready)
        e->tun.reads_since_empty = 0;
    /* The kernel often answers during a write, with an ACK or an echo. */
    if ((is_tun_ready || e->tun.was_written) && !e->tun.is_gone)
        tun_read(e);
    if (e->layer.deadline <= e->now && (e->has_thread || !count)) {
        layer_tick(e);
        if (e->layer.deadline == INFINITY)
            pool_empty(&e->layer.pool);
    }
    engine_leave(e);
    return goes_on;
}

bool engine_step(struct engine *e, double now)
{
    struct epoll_event ready[MAX_READY];
    int count = epoll_wait(e->poller, ready, MAX_READY, 0);
    bool is_due = e->layer.deadline <= now;
    e->stepped_time = now;
    run_round(e, ready, count);
    return count > 0 || is_due;
}

static void *run(void *engine)
{
    struct engine *e = engine;
    struct epoll_event ready[MAX_READY];
    pthread_setname_np(pthread_self(), "cpnd-forwarder");
    while (run_round(e, ready, epoll_wait(e->poller, ready, MAX_READY, -1)))
        tun_moderate(e);
    return NULL;
}

/* Signals are for Python's thread. */
static bool start_thread(struct engine *e)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    e->has_thread = true;
    int error = pthread_create(&e->thread, NULL, run, e);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (error) {
        e->has_thread = false;
        errno = error;
    }
    return !error;
}

static bool watch(struct engine *e, int fd, uint32_t label)
{
    /* Each ring of the alarm is an edge, so it need never be read. */
    uint32_t events = label == READY_ALARM ? EPOLLIN | EPOLLET : EPOLLIN;
    return !epoll_ctl(e->poller, EPOLL_CTL_ADD, fd, &(struct epoll_event){events, {.u32 = label}});
}

static bool start(struct engine *e, const char *cipher, bool threaded)
{
    if (!suite_load(&e->suite, cipher)) {
        errno = ENOTSUP;
        return false;
    }
    return (e->poller = epoll_create1(EPOLL_CLOEXEC)) >= 0 &&
           (e->stop_bell = eventfd(0, EFD_CLOEXEC)) >= 0 &&
           (e->events.bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) >= 0 &&
           (e->alarm = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK)) >= 0 &&
           watch(e, e->stop_bell, READY_STOP) && watch(e, e->alarm, READY_ALARM) &&
           watch(e, e->tun.fd, READY_TUN) && (!threaded || start_thread(e));
}

struct engine *engine_new(uint32_t node, const char *cipher, int tun_fd, bool has_header,
                          unsigned offloads, bool threaded)
{
    /* Most of it is buffers for bursts and slots for nodes, which cost nothing until used. */
    int flags = MAP_PRIVATE | MAP_ANONYMOUS;
    struct engine *e = mmap(NULL, sizeof *e, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (e == MAP_FAILED)
        return NULL;
    pthread_mutex_init(&e->turnstile, NULL);
    pthread_mutex_init(&e->lock, NULL);
    pthread_mutex_init(&e->events.lock, NULL);
    e->poller = e->stop_bell = e->alarm = e->events.bell = -1;
    e->alarm_at = e->layer.deadline = INFINITY;
    e->node = node;
    e->offloads = offloads;
    e->tun.fd = tun_fd;
    e->tun.header_bytes = has_header ? VIRTIO_BYTES : 0;
    if (start(e, cipher, threaded))
        return e;
    int error = errno;
    engine_free(e);
    errno = error;
    return NULL;
}

void engine_free(struct engine *e)
{
    int descriptors[] = {e->poller, e->stop_bell, e->alarm, e->events.bell};
    if (e->has_thread) {
        eventfd_write(e->stop_bell, 1);
        pthread_join(e->thread, NULL);
    }
    for (size_t at = 0; at < sizeof descriptors / sizeof *descriptors; at++)
        if (descriptors[at] >= 0)
            close(descriptors[at]);
    for (int lane = 0; lane <= CAPTURE_LANE; lane++)
        records_free(e->events.lanes[lane].first);
    tables_free(e);
    suite_free(&e->suite);
    ASAN_UNPOISON_MEMORY_REGION(e, sizeof *e);
    munmap(e, sizeof *e);
}
