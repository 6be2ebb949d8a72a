//! Asks a name server where a client of a given network is sent. hickory's resolver has no option
//! for the client subnet, so the query is built here.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use anyhow::Context;
use hickory_resolver::proto::{
    op::{Edns, Message, Query},
    rr::{
        Name, RecordType,
        rdata::opt::{ClientSubnet, EdnsOption},
    },
};
use ipnet::IpNet;
use tokio::{net::UdpSocket, time::timeout};

/// The name's IPv4 addresses, or its IPv6 addresses when it has none.
pub async fn ask(server: SocketAddr, name: &str, subnet: Option<IpNet>) -> anyhow::Result<Vec<IpAddr>> {
    let ask = async |kind| {
        timeout(Duration::from_secs(2), exchange(server, name, kind, subnet)).await.context("it does not answer")?
    };
    let found = match ask(RecordType::A).await {
        Ok(none) if none.is_empty() => ask(RecordType::AAAA).await,
        other => other,
    };
    found.with_context(|| format!("asking the name server {server} for {name}"))
}

async fn exchange(
    server: SocketAddr,
    name: &str,
    kind: RecordType,
    subnet: Option<IpNet>,
) -> anyhow::Result<Vec<IpAddr>> {
    let mut query = Message::query();
    let mut edns = Edns::new();
    if let Some(subnet) = subnet {
        edns.options_mut().insert(EdnsOption::Subnet(ClientSubnet::new(subnet.network(), subnet.prefix_len(), 0)));
    }
    query.metadata.recursion_desired = true;
    query.add_query(Query::query(Name::from_utf8(name)?, kind)).set_edns(edns);

    let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(server).await?;
    socket.send(&query.to_vec()?).await?;
    let mut buffer = [0; 4096];
    loop {
        let length = socket.recv(&mut buffer).await?;
        let answer = Message::from_vec(&buffer[..length])?;
        if answer.metadata.id == query.metadata.id {
            return Ok(answer.answers.iter().filter_map(|record| record.data.ip_addr()).collect());
        }
    }
}
