//! What all regions use, and Homeward does not own: a name server, a plans database and an issuer.

use std::{sync::Arc, time::Duration};

use wiremock::{Mock, MockServer, Request, ResponseTemplate, matchers::any};

use crate::{
    harness::*,
    history::History,
    users::{FAMILY, limit_of},
};

/// The issuer publishes a further key so often, and signs with it from then on.
const NEW_KEY_EVERY: Duration = Duration::from_secs(15);
const KEYS: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Service {
    Names,
    Plans,
    Issuer,
}

pub struct Services {
    names: NameServer,
    plans: (Link, Postgres),
    issuer: (Link, MockServer),
    signers: Vec<Signer>,
}

/// Of so many keys, the place of the one that signs now.
pub fn latest_key(history: &History, keys: usize) -> usize {
    (history.now().div_duration_f64(NEW_KEY_EVERY) as usize).min(keys - 1)
}

impl Services {
    pub async fn start(history: &History) -> Self {
        let (address, issuer) = (fresh_address(), MockServer::start().await);
        let postgres = Postgres::start_with(address, None).await;
        let signers: Vec<_> = (0..KEYS).map(|number| Signer::new("EdDSA", &number.to_string())).collect();
        let (history, sets) = (history.clone(), Vec::from_iter((1..=KEYS).map(|count| key_set(&signers[..count]))));
        let publish = move |_: &Request| ResponseTemplate::new(200).set_body_json(&sets[latest_key(&history, KEYS)]);
        Mock::given(any()).respond_with(publish).mount(&issuer).await;
        let link = |to| Link::to(&[to], Duration::ZERO);
        Self {
            names: NameServer::start(),
            plans: (link(address), postgres),
            issuer: (link(*issuer.address()), issuer),
            signers,
        }
    }

    /// Only the database knows a family's limit, and the caches are brief.
    pub fn settings(&self) -> String {
        let (names, plans, issuer) = (self.names.address, self.plans.0.address, self.issuer.0.address);
        let limit = limit_of(FAMILY).unwrap();
        format!(
            "peers.nameservers = ['{names}']
            auth.jwks_url = 'http://{issuer}/keys'
            plans = {{ postgres_url = 'postgres://homeward@{plans}/postgres', node_cache = '1s', registry_cache = '2s', query = \"SELECT {limit} WHERE $1 LIKE '{FAMILY}-%'\" }}
            policies.{FAMILY} = {{ at_limit = 'evict_oldest', default_limit = 1, heartbeat = '1s', ttl = '8s', durable_logout = true }}
            "
        )
    }

    /// One by each key.
    pub fn tokens_of(&self, owner: &str, home: &str) -> Arc<[String]> {
        self.signers.iter().map(|signer| signer.token_with(json!({ "sub": owner, "home_region": home }))).collect()
    }

    pub fn silence(&self, is_silent: impl Fn(Service) -> bool) {
        self.names.silence(is_silent(Service::Names));
        self.plans.0.cut(is_silent(Service::Plans));
        self.issuer.0.cut(is_silent(Service::Issuer));
    }
}
