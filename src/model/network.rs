//! Which address a request came from, when proxies stand in between.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

/// The /24 or the IPv6 /64 around an address.
pub fn network_of(address: IpAddr) -> IpNet {
    let address = address.to_canonical();
    IpNet::new_assert(address, if address.is_ipv4() { 24 } else { 64 }).trunc()
}

/// Walks back from the connection's own address through `hops`, nearest first, for as long as the
/// address in hand is a trusted proxy. What stands beyond that was written by the client.
pub fn client_address<'a>(peer: IpAddr, hops: impl Iterator<Item = &'a str>, trusted: &[IpNet]) -> IpAddr {
    let mut address = peer.to_canonical();
    for hop in hops.map(str::trim).filter(|hop| !hop.is_empty()) {
        match parse_hop(hop) {
            Some(next) if trusted.iter().any(|network| network.contains(&address)) => address = next,
            _ => break,
        }
    }
    address
}

/// The `for` parameter of one element of an RFC 7239 `Forwarded` header.
pub fn forwarded_for(element: &str) -> &str {
    let mut parameters = element.split(';').filter_map(|pair| pair.split_once('='));
    parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("for")).map_or("unknown", |(_, value)| value)
}

fn parse_hop(hop: &str) -> Option<IpAddr> {
    let hop = hop.trim_matches('"');
    let bare = hop.strip_prefix('[').and_then(|rest| rest.split(']').next()).unwrap_or(hop);
    let bare = bare.split('%').next()?;
    // Some load balancers append the port to an IPv6 address without brackets.
    let without_port = || bare.rsplit_once(':')?.0.parse().ok();
    let address = bare.parse().ok().or_else(|| hop.parse::<SocketAddr>().ok().map(|socket| socket.ip()));
    address.or_else(without_port).map(|address: IpAddr| address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(peer: &str, header: &str) -> String {
        let trusted = ["10.0.0.0/8".parse().unwrap(), "fd00::/8".parse().unwrap()];
        client_address(peer.parse().unwrap(), header.rsplit(','), &trusted).to_string()
    }

    #[test]
    fn every_form_that_proxies_write_is_read() {
        for (header, expected) in [
            ("203.0.113.7", "203.0.113.7"),
            ("203.0.113.7:4711", "203.0.113.7"),
            ("::ffff:203.0.113.7", "203.0.113.7"),
            ("2001:db8::1", "2001:db8::1"),
            ("[2001:db8::1]", "2001:db8::1"),
            ("\"[2001:db8::1]:4711\"", "2001:db8::1"),
            ("2001:db8:1:2:3:4:5:6:54711", "2001:db8:1:2:3:4:5:6"),
            ("fe80::1%eth0", "fe80::1"),
            ("203.0.113.7,\t10.1.1.1 , fd00::2,", "203.0.113.7"),
        ] {
            assert_eq!(resolve("::ffff:10.0.0.1", header), expected, "{header}");
        }
        assert_eq!(forwarded_for(" proto=https;For=\"[::1]:80\""), "\"[::1]:80\"");
    }

    #[test]
    fn only_a_trusted_proxy_is_believed() {
        assert_eq!(resolve("198.51.100.1", "203.0.113.7"), "198.51.100.1");
        assert_eq!(resolve("10.0.0.1", "192.0.2.1, 203.0.113.7"), "203.0.113.7");
        assert_eq!(resolve("10.0.0.1", "192.0.2.1, unknown"), "10.0.0.1");
    }
}
