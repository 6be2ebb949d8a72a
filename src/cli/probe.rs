//! `homeward probe`

use std::time::Duration;

use anyhow::ensure;
use url::Url;

use crate::{config::Tls, external::transport::tls::Trust};

pub async fn run(url: Url) -> anyhow::Result<()> {
    let client = Trust::load(&Tls::default())?.http().no_proxy().timeout(Duration::from_secs(3)).build()?;
    let status = client.get(url).send().await?.status();
    ensure!(status.is_success(), "it answered {status}");
    Ok(())
}
