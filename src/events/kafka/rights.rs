//! Tries the right to write to the topic, and writes nothing.
//!
//! A broker checks that right before it looks at the partition or the records. So a write of no records, to a
//! partition that no topic has, is refused in one way with the right and in another without.

use rskafka::{
    client::error::ProtocolError,
    messenger::Messenger,
    protocol::{
        messages::{ProduceRequest, ProduceRequestPartitionData, ProduceRequestTopicData},
        primitives::{Int16, Int32, NullableString, Records, String_},
    },
};
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncWrite, BufStream},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::TlsConnector;

use super::{Kafka, PATIENCE};

const LARGEST_ANSWER: usize = 1 << 20;

impl Kafka {
    /// `Ok(Some(_))` is a warning.
    pub(crate) async fn examine(&self) -> Result<Option<String>, String> {
        self.partitions().await?;
        let mut last_cause = String::new();
        for broker in &self.settings.brokers {
            match timeout(PATIENCE, self.may_write_at(broker)).await {
                Ok(Ok(true)) => return Ok(None),
                Ok(Ok(false)) => {
                    return Err(format!("this user may not write to the topic {:?}: grant Write", self.settings.topic));
                }
                Ok(Err(error)) => last_cause = format!("{error:#}"),
                Err(_) => last_cause = "Kafka timed out".into(),
            }
        }
        Ok(Some(format!("the right to write could not be tried: {last_cause}")))
    }

    async fn may_write_at(&self, broker: &str) -> anyhow::Result<bool> {
        let stream = TcpStream::connect(broker).await?;
        if !self.settings.tls {
            return self.may_write(stream).await;
        }
        let host = broker.rsplit_once(':').map_or(broker, |(host, _)| host).trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned())?;
        self.may_write(TlsConnector::from(self.trust.client.clone()).connect(name, stream).await?).await
    }

    async fn may_write(&self, stream: impl AsyncRead + AsyncWrite + Send + 'static) -> anyhow::Result<bool> {
        let mut broker = Messenger::new(BufStream::new(stream), LARGEST_ANSWER, "homeward".into());
        broker.sync_versions().await?;
        if let Some(login) = self.login() {
            broker.do_sasl(login).await?;
        }
        let nothing = ProduceRequestPartitionData { index: Int32(i32::MAX), records: Records(Vec::new()) };
        let topic =
            ProduceRequestTopicData { name: String_(self.settings.topic.clone()), partition_data: vec![nothing] };
        let request = ProduceRequest {
            transactional_id: NullableString(None),
            acks: Int16(1),
            timeout_ms: Int32(1_000),
            topic_data: vec![topic],
        };
        let answer = broker.request(request).await?;
        let mut partitions = answer.responses.iter().flat_map(|topic| &topic.partition_responses);
        Ok(partitions.all(|partition| partition.error != Some(ProtocolError::TopicAuthorizationFailed)))
    }
}
