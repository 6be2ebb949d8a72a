// Preloaded into a Redis, so that its wall clock is off by the seconds in the file "clock" of its folder.
// libfaketime does not get on with the allocator that Redis uses.
#include <fcntl.h>
#include <stdlib.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

int gettimeofday(struct timeval *restrict time, void *restrict zone) {
  char offset[32] = {0};
  struct timespec now;
  int file = open("clock", O_RDONLY);
  (void)zone;
  if (file >= 0 && read(file, offset, sizeof offset - 1) < 0) {
    offset[0] = 0;
  }
  close(file);
  clock_gettime(CLOCK_REALTIME, &now);
  time->tv_sec = now.tv_sec + atol(offset);
  time->tv_usec = now.tv_nsec / 1000;
  return 0;
}
