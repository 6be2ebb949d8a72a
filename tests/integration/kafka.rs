//! Events on their way to a Kafka-protocol broker. nginx adds TLS to it, and a small front adds SASL.

use std::net::SocketAddr;

use futures_util::StreamExt;
use rskafka::client::{
    ClientBuilder, Credentials, SaslConfig,
    partition::{PartitionClient, UnknownTopicHandling},
};
use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tokio_tungstenite::{connect_async, tungstenite::client::IntoClientRequest};

use crate::harness::*;

async fn frame(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; stream.read_u32().await? as usize];
    stream.read_exact(&mut bytes).await.map(|_| bytes)
}

async fn put(stream: &mut TcpStream, frame: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(frame.len() as u32).to_be_bytes(), frame].concat()).await
}

async fn read_all(reader: &PartitionClient) -> Vec<rskafka::record::Record> {
    let (mut records, mut offset) = (Vec::new(), 0);
    loop {
        let (page, _) = reader.fetch_records(offset, 1..1_000_000, 100).await.unwrap();
        let Some(last) = page.last() else { return records };
        offset = last.offset + 1;
        records.extend(page.into_iter().map(|read| read.record));
    }
}

/// Lets a client through to the broker once it has given the password by SASL PLAIN.
async fn demand_password(mut client: TcpStream, broker: SocketAddr) -> io::Result<()> {
    const HANDSHAKE: u8 = 17;
    const VERSIONS: u8 = 18;
    const AUTHENTICATE: u8 = 36;
    let mut broker = TcpStream::connect(broker).await?;
    loop {
        let request = frame(&mut client).await?;
        let (kind, version, correlation) = (request[1], request[3], &request[4..8]);
        match kind {
            VERSIONS => {
                put(&mut broker, &request).await?;
                put(&mut client, &frame(&mut broker).await?).await?;
            }
            HANDSHAKE => put(&mut client, &[correlation, b"\0\0\0\0\0\x01\0\x05PLAIN"].concat()).await?,
            AUTHENTICATE if String::from_utf8_lossy(&request).contains("\0ada\0secret") => {
                let no_error: &[u8] = if version >= 2 {
                    b"\0\0\0\0\x01\0\0\0\0\0\0\0\0\0"
                } else {
                    b"\0\0\xff\xff\0\0\0\0\0\0\0\0\0\0\0\0"
                };
                put(&mut client, &[correlation, no_error].concat()).await?;
                return io::copy_bidirectional(&mut client, &mut broker).await.map(drop);
            }
            _ => return Ok(()),
        }
    }
}

#[tokio::test]
async fn kafka_gets_each_pools_events_in_order_with_tls_and_sasl() {
    let (plain, Certificates { address, authority, certificate, key, .. }) = (fresh_address(), &Certificates::make());
    let _broker = tansu(plain, *address).await;
    let front = TcpListener::bind(fresh_address()).await.unwrap();
    let guarded = front.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((client, _)) = front.accept().await {
            tokio::spawn(demand_password(client, plain));
        }
    });
    let server = format!(
        "listen {address} ssl; ssl_certificate {certificate}; ssl_certificate_key {key}; proxy_pass {guarded};"
    );
    let _nginx = nginx(*address, "stream", &server).await;
    let login = "sasl = 'plain', username = 'ada', password = 'secret'";
    let mut deployment = deploy_one_near(&format!(
        "events.kafka = {{ brokers = ['{address}'], tls = true, {login} }}\ntls.ca_file = '{authority}'"
    ))
    .await;
    let east = deployment.client(EAST);
    // These wait in the outbox, because the topic does not exist yet.
    each(0..6, 1, async |n| east.start(&account(n % 2), n).await.is(201)).await;

    let mut upgrade = format!("ws://{}/ws", east.public).into_client_request().unwrap();
    upgrade.headers_mut().insert("authorization", format!("Bearer {}", account("ada")).parse().unwrap());
    let (mut socket, _) = connect_async(upgrade).await.unwrap();
    assert!(socket.next().await.unwrap().unwrap().to_text().unwrap().contains("ready"));

    let trust =
        homeward::transport::tls::Trust::load(&homeward::config::Tls { ca_file: Some(authority.into()) }).unwrap();
    let login = SaslConfig::Plain(Credentials::new("ada".into(), "secret".into()));
    let kafka = ClientBuilder::new(vec![address.to_string()])
        .sasl_config(login)
        .tls_config(trust.client)
        .build()
        .await
        .unwrap();
    kafka.controller_client().unwrap().create_topic("homeward-events", 3, 1, 5000).await.unwrap();
    until("the outbox is delivered", async || {
        east.mirrored().await;
        east.find_metric("outbox_backlog", "kafka").await == Some(0.0)
    })
    .await;
    let mut records = Vec::new();
    for partition in 0..3 {
        let reader = kafka.partition_client("homeward-events", partition, UnknownTopicHandling::Retry).await.unwrap();
        records.extend(read_all(&reader).await);
    }
    let status = records.iter().find(|record| record.key.as_deref() == Some(b"presence/ada")).unwrap();
    assert_eq!(serde_json::from_slice::<Value>(status.value.as_ref().unwrap()).unwrap()["data"]["status"], "online");
    for pool in ["devices/0", "devices/1"] {
        let own = records.iter().filter(|record| record.key.as_deref() == Some(pool.as_bytes()));
        let kinds: Vec<_> = own
            .map(|record| serde_json::from_slice::<Value>(record.value.as_ref().unwrap()).unwrap()["type"].clone())
            .collect();
        assert_eq!(kinds, ["session.started", "session.started", "session.ended", "session.started"]);
    }

    let (passed, printed) = deployment.run("check").await;
    assert!(passed && !printed.contains("could not be tried"), "{printed}");
    deployment.configure("events.kafka.password = 'wrong'");
    let (passed, printed) = deployment.run("check").await;
    assert!(!passed && printed.contains("failed  Kafka"), "{printed}");
}

/// Ends the connection at a request that a broker on default settings would refuse.
async fn limit_size(mut client: TcpStream, broker: SocketAddr) -> io::Result<()> {
    let mut broker = TcpStream::connect(broker).await?;
    while let request = frame(&mut client).await?
        && request.len() <= 1_048_588
    {
        put(&mut broker, &request).await?;
        put(&mut client, &frame(&mut broker).await?).await?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn the_endings_of_a_large_pool_fit_the_brokers_limit() {
    let (plain, front) = (fresh_address(), TcpListener::bind(fresh_address()).await.unwrap());
    let address = front.local_addr().unwrap();
    let _broker = tansu(plain, address).await;
    tokio::spawn(async move {
        while let Ok((client, _)) = front.accept().await {
            tokio::spawn(limit_size(client, plain));
        }
    });
    let deployment =
        deploy_one_near(&format!("events.kafka.brokers = ['{address}']\npolicies.seats.starts_per_minute = 0")).await;
    let (east, token) = (deployment.client(EAST), token(json!({ "license": "acme", "plan": "enterprise" })));
    each(0..4_000, 50, async |n| drop(east.start_in("seats", &token, n).await.is(201))).await;
    east.with_token("DELETE /sessions?policy=seats", &token).await.is(204);

    let kafka = ClientBuilder::new(vec![address.to_string()]).build().await.unwrap();
    kafka.controller_client().unwrap().create_topic("homeward-events", 1, 1, 5000).await.unwrap();
    let reader = kafka.partition_client("homeward-events", 0, UnknownTopicHandling::Retry).await.unwrap();
    until("the outbox is delivered", async || east.find_metric("outbox_backlog", "kafka").await == Some(0.0)).await;
    assert_eq!(read_all(&reader).await.len(), 8_000);
}

/// Answers every write as a broker does whose access list lacks the right, and passes all else on.
async fn refuse_writes(mut client: TcpStream, broker: SocketAddr) -> io::Result<()> {
    const PRODUCE: u8 = 0;
    const TOPIC_AUTHORIZATION_FAILED: &[u8] = b"\0\x1d";
    let mut broker = TcpStream::connect(broker).await?;
    loop {
        let request = frame(&mut client).await?;
        if request[1] == PRODUCE {
            let one_partition = b"\0\0\0\x01\0\x0fhomeward-events\0\0\0\x01\0\0\0\0";
            let offsets_and_delay = &[0; 28][..if request[3] >= 5 { 28 } else { 20 }];
            put(&mut client, &[&request[4..8], one_partition, TOPIC_AUTHORIZATION_FAILED, offsets_and_delay].concat())
                .await?;
        } else {
            put(&mut broker, &request).await?;
            put(&mut client, &frame(&mut broker).await?).await?;
        }
    }
}

#[tokio::test]
async fn check_tries_the_right_to_write_and_writes_nothing() {
    let (plain, front) = (fresh_address(), TcpListener::bind(fresh_address()).await.unwrap());
    let read_only = front.local_addr().unwrap();
    let _broker = tansu(plain, plain).await;
    tokio::spawn(async move {
        while let Ok((client, _)) = front.accept().await {
            tokio::spawn(refuse_writes(client, plain));
        }
    });
    let kafka = ClientBuilder::new(vec![plain.to_string()]).build().await.unwrap();
    kafka.controller_client().unwrap().create_topic("homeward-events", 1, 1, 5000).await.unwrap();
    let mut deployment = deploy_one_near(&format!("events.kafka.brokers = ['{plain}']")).await;
    let (passed, printed) = deployment.run("check").await;
    assert!(passed && printed.lines().any(|line| line.starts_with("ok") && line.contains("Kafka")), "{printed}");
    let reader = kafka.partition_client("homeward-events", 0, UnknownTopicHandling::Retry).await.unwrap();
    assert!(read_all(&reader).await.is_empty());

    deployment.configure(&format!("events.kafka.brokers = ['{read_only}']"));
    let (passed, printed) = deployment.run("check").await;
    assert!(!passed && printed.contains("may not write to the topic"), "{printed}");
}
