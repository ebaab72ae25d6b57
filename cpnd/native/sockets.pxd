# What the C library declares for sockets, as far as udp.pyx needs it.

from libc.stdint cimport uint8_t, uint16_t, uint32_t
from posix.uio cimport iovec

cdef extern from "<sys/socket.h>" nogil:
    ctypedef unsigned socklen_t
    struct msghdr:
        void *msg_name
        socklen_t msg_namelen
        iovec *msg_iov
        size_t msg_iovlen
        void *msg_control
        size_t msg_controllen
    struct mmsghdr:
        msghdr msg_hdr
        unsigned msg_len
    struct cmsghdr:
        size_t cmsg_len
        int cmsg_level, cmsg_type
    enum:
        AF_INET, AF_INET6, SOL_SOCKET, SO_PRIORITY, SO_SNDBUF, SO_SNDBUFFORCE
    cmsghdr *CMSG_FIRSTHDR(msghdr *)
    cmsghdr *CMSG_NXTHDR(msghdr *, cmsghdr *)
    uint8_t *CMSG_DATA(cmsghdr *)
    size_t CMSG_LEN(size_t)
    size_t CMSG_SPACE(size_t)
    ssize_t sendmsg(int, const msghdr *, int)
    ssize_t recvmsg(int, msghdr *, int)
    int sendmmsg(int, mmsghdr *, unsigned, int)
    int recvmmsg(int, mmsghdr *, unsigned, int, void *)
    int getsockopt(int, int, int, void *, socklen_t *)
    int setsockopt(int, int, int, const void *, socklen_t)

cdef extern from "<netinet/in.h>" nogil:
    struct in_addr:
        pass
    struct in6_addr:
        pass
    struct sockaddr_in:
        uint16_t sin_family, sin_port
        in_addr sin_addr
    struct sockaddr_in6:
        uint16_t sin6_family, sin6_port
        in6_addr sin6_addr
        uint32_t sin6_scope_id
    struct in_pktinfo:
        in_addr ipi_spec_dst, ipi_addr
    struct in6_pktinfo:
        in6_addr ipi6_addr
    enum:
        IPPROTO_IP, IPPROTO_IPV6, IPPROTO_UDP, IP_PKTINFO, IP_TOS, IPV6_PKTINFO, IPV6_TCLASS
    uint16_t htons(uint16_t)

cdef extern from "<netinet/udp.h>":
    enum:
        UDP_SEGMENT, UDP_GRO
