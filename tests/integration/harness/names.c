// Preloaded into a node, in place of the system's resolver. "127-0-0-1.homeward.test" leads to the address that it
// spells. While the file that $SILENCE names exists, such a name fails after 10 s, as with silent name servers.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints, struct addrinfo **found) {
  __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
  char spelled[16];
  unsigned char a, b, c;
  if (!name || !strstr(name, ".homeward.test")) {
    return real(name, port, hints, found);
  }
  if (access(getenv("SILENCE"), F_OK) == 0) {
    sleep(10);
    return EAI_AGAIN;
  }
  if (sscanf(name, "127-%hhu-%hhu-%hhu", &a, &b, &c) != 3) {
    return EAI_NONAME;
  }
  snprintf(spelled, sizeof spelled, "127.%d.%d.%d", a, b, c);
  return real(spelled, port, hints, found);
}
