/* Preloaded into Orthanc and DCMTK's servers, which cannot be told where to listen:
   turns "every address" into the loopback address. */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <sys/syscall.h>
#include <unistd.h>

int bind(int fd, __CONST_SOCKADDR_ARG given, socklen_t length)
{
    const struct sockaddr *address = *(const struct sockaddr **)&given;
    if (address->sa_family == AF_INET) {
        struct sockaddr_in own = *(const struct sockaddr_in *)address;
        if (own.sin_addr.s_addr == htonl(INADDR_ANY))
            own.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        return syscall(SYS_bind, fd, &own, sizeof own);
    }
    if (address->sa_family == AF_INET6) {
        struct sockaddr_in6 own = *(const struct sockaddr_in6 *)address;
        if (IN6_IS_ADDR_UNSPECIFIED(&own.sin6_addr))
            own.sin6_addr = in6addr_loopback;
        return syscall(SYS_bind, fd, &own, sizeof own);
    }
    return syscall(SYS_bind, fd, address, length);
}
