//! Events to a Kafka topic, keyed by pool.

mod rights;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rskafka::{
    BackoffConfig,
    client::{
        ClientBuilder, Credentials, SaslConfig,
        error::{Error, ProtocolError},
        partition::{Compression, PartitionClient, UnknownTopicHandling},
    },
    record::Record,
};
use sha2::{Digest, Sha256};
use tokio::{sync::Mutex, time::timeout};

use super::{
    Event,
    delivery::{Delivery, Setback, Sink},
};
use crate::{
    config::{self, Sasl},
    external::transport::tls::Trust,
    model::time::Micros,
};

const PATIENCE: Duration = Duration::from_secs(10);

type Partitions = Arc<Vec<PartitionClient>>;

pub struct Kafka {
    settings: config::Kafka,
    trust: Trust,
    pub(crate) delivery: Delivery,
    /// The connections, or why the last try failed and when.
    state: Mutex<Option<Result<Partitions, (tokio::time::Instant, String)>>>,
}

impl Kafka {
    pub fn new(settings: &config::Kafka, trust: &Trust) -> Self {
        Self {
            settings: settings.clone(),
            trust: trust.clone(),
            delivery: Delivery::default(),
            state: Mutex::default(),
        }
    }

    pub async fn deliver(&self, events: &[Event]) -> Result<(), String> {
        self.delivery.deliver(self, events).await
    }

    async fn produce(&self, events: &[Event]) -> Result<(), Setback> {
        let partitions = self.partitions().await?;
        let mut records: BTreeMap<usize, Vec<Record>> = BTreeMap::new();
        for event in events {
            let key = event.key();
            let hash = Sha256::digest(&key);
            let partition = usize::from(u16::from_be_bytes([hash[0], hash[1]])) % partitions.len();
            records.entry(partition).or_default().push(Record {
                key: Some(key.into()),
                value: serde_json::to_vec(event).ok(),
                headers: BTreeMap::from([("id".into(), event.id.clone().into())]),
                timestamp: chrono::DateTime::from_timestamp_micros(Micros::wall_clock().0 as i64).unwrap_or_default(),
            });
        }
        for (partition, records) in records {
            let cause =
                match timeout(PATIENCE, partitions[partition].produce(records, Compression::NoCompression)).await {
                    Ok(Ok(_)) => continue,
                    Ok(Err(error)) if is_about_records(&error) => {
                        return Err(Setback { is_refusal: true, ..error.to_string().into() });
                    }
                    Ok(Err(error)) => error.to_string(),
                    Err(_) => "Kafka timed out".into(),
                };
            self.state.lock().await.take_if(|state| state.is_ok());
            return Err(cause.into());
        }
        Ok(())
    }

    /// A client for each partition of the topic. Callers that waited behind a failed try share its failure.
    pub async fn partitions(&self) -> Result<Partitions, String> {
        let asked = tokio::time::Instant::now();
        let mut state = self.state.lock().await;
        let known = state.take().filter(|known| known.as_ref().map_or_else(|(failed, _)| *failed > asked, |_| true));
        let result = match known {
            Some(known) => known,
            None => self.connect().await.map_err(|cause| (tokio::time::Instant::now(), cause)),
        };
        state.insert(result).clone().map_err(|(_, cause)| cause)
    }

    async fn connect(&self) -> Result<Partitions, String> {
        let config::Kafka { brokers, topic, tls, .. } = &self.settings;
        let backoff = BackoffConfig { deadline: Some(Duration::from_secs(2)), ..BackoffConfig::default() };
        let mut builder = ClientBuilder::new(brokers.clone()).client_id("homeward").backoff_config(backoff);
        if *tls {
            builder = builder.tls_config(self.trust.client.clone());
        }
        if let Some(login) = self.login() {
            builder = builder.sasl_config(login);
        }
        let client = in_time(builder.build()).await?;
        let found = in_time(client.list_topics())
            .await?
            .into_iter()
            .find(|found| found.name == *topic && !found.partitions.is_empty());
        let mut partitions = Vec::new();
        for partition in found.ok_or_else(|| format!("the topic {topic:?} does not exist: create it"))?.partitions {
            partitions.push(in_time(client.partition_client(topic, partition, UnknownTopicHandling::Error)).await?);
        }
        Ok(partitions.into())
    }

    fn login(&self) -> Option<SaslConfig> {
        let credentials = Credentials::new(self.settings.username.clone(), self.settings.password.expose().into());
        Some(match self.settings.sasl.as_ref()? {
            Sasl::Plain => SaslConfig::Plain(credentials),
            Sasl::ScramSha256 => SaslConfig::ScramSha256(credentials),
            Sasl::ScramSha512 => SaslConfig::ScramSha512(credentials),
        })
    }
}

impl Sink for Kafka {
    const MOST_EVENTS: usize = 10_000;
    /// A quarter of what a broker takes by default.
    const MOST_BYTES: usize = 256 * 1024;

    async fn send(&self, events: &[Event]) -> Result<(), Setback> {
        self.produce(events).await
    }
}

fn is_about_records(error: &Error) -> bool {
    use ProtocolError::{InvalidRecord, MessageTooLarge, RecordListTooLarge};
    matches!(error, Error::ServerError { protocol_error: MessageTooLarge | RecordListTooLarge | InvalidRecord, .. })
}

async fn in_time<T>(work: impl Future<Output = rskafka::client::error::Result<T>>) -> Result<T, String> {
    timeout(PATIENCE, work).await.map_err(|_| "Kafka timed out")?.map_err(|error| error.to_string())
}
