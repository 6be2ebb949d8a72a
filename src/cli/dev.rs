//! `homeward dev`: the sample's three regions as real processes on loopback.

mod playground;
mod processes;
mod traffic;

use std::{
    fs,
    net::Ipv4Addr,
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

use self::processes::Processes;
pub use self::processes::become_tethered;
use crate::{
    api::http,
    auth,
    config::{self, Config, Source},
    external::transport::tls::Trust,
    model::secret::Secret,
    tools::operator::{Admin, join},
};

const CONSOLE_PORT: u16 = 9080;
const BACKEND: &str = "demo";
const TOKEN_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  homeward dev --traffic
  homeward dev --port-offset 100")]
pub struct Options {
    /// Simulate viewers and travellers
    #[arg(long)]
    traffic: bool,
    /// Add this to every port
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=50_000))]
    port_offset: u16,
    /// The loopback address to listen on
    #[arg(long, default_value = "127.0.0.1")]
    host: Ipv4Addr,
    /// Where the configuration and the logs go
    #[arg(long, default_value = ".homeward")]
    dir: PathBuf,
}

/// The running deployment.
struct Dev {
    config: Config,
    admin: Admin,
    processes: Processes,
}

impl Dev {
    fn token(&self, claims: Value) -> anyhow::Result<Secret> {
        auth::mint(&self.config.auth, claims, TOKEN_LIFETIME)
    }

    fn backend_key(&self) -> Option<&str> {
        Some(self.config.backends.get(BACKEND)?.key.first()?.expose())
    }

    fn url(&self, region: &str) -> Option<String> {
        Some(format!("http://{}", self.config.regions.get(region)?.listen?))
    }

    async fn wait_until_ready(&self) -> anyhow::Result<()> {
        let began = Instant::now();
        for url in self.config.regions.keys().filter_map(|region| self.url(region.as_str())) {
            let ready = || self.admin.http.get(join(&url, "/readyz")).timeout(Duration::from_secs(1)).send();
            while !ready().await.is_ok_and(|answer| answer.status().is_success()) {
                self.processes.check().await?;
                ensure!(began.elapsed() < Duration::from_secs(60), "{url} did not become ready: see the logs");
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
        Ok(())
    }
}

/// The sample on other addresses, with fresh secrets, public URLs and a backend, open to any page.
fn settings(options: &Options) -> String {
    let sample = config::sample_with_fresh_secrets().replace("cors_origins = []", "cors_origins = [\"*\"]");
    let key = Secret::generate();
    let sample = format!("{sample}\n[backends.{BACKEND}]\nkey = \"{}\"\npolicies = [\"web\"]\n", key.expose());
    let with_url = |line: &str| match line.strip_prefix("listen = \"").and_then(|rest| rest.split_once('"')) {
        Some((address, _)) => format!("{line}public_url = \"http://{address}\"\n"),
        None => line.to_owned(),
    };
    let sample: String = sample.split_inclusive('\n').map(with_url).collect();
    let mut parts = sample.split("127.0.0.1:");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |text, part| {
        let (port, rest) = part.split_at(part.find(|c: char| !c.is_ascii_digit()).unwrap_or(0));
        format!("{text}{}:{}{rest}", options.host, port.parse::<u16>().unwrap_or(0) + options.port_offset)
    })
}

pub async fn run(options: Options, as_json: bool) -> anyhow::Result<()> {
    ensure!(options.host.is_loopback(), "--host must be a loopback address: these Redis servers have no password");
    let text = settings(&options);
    let folder = std::path::absolute(&options.dir)?;
    let config = Source::Text(text.clone()).load()?;
    let console_address = (options.host, CONSOLE_PORT + options.port_offset).into();
    let processes = Processes::prepare(&config, &folder, console_address)?;
    let file = folder.join(processes::CONFIG_FILE);
    let written =
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder).and_then(|()| fs::write(&file, text));
    written.with_context(|| format!("cannot write {}; choose another folder with --dir", file.display()))?;

    let mut signals =
        [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, signal(SignalKind::hangup())?];
    let admin = Admin::for_deployment(&config, &Trust::load(&config.tls)?)?;
    let dev = Arc::new(Dev { config, admin, processes });
    let serve = async {
        let console = playground::serve(dev.clone(), http::bind(console_address)?)?;
        dev.processes.start_all(&dev.config).await?;
        dev.wait_until_ready().await?;
        let link = format!("http://{console_address}/console#token={}", dev.config.secrets.admin_token.expose());
        println!("{}", if as_json { facts(&dev, &file, &link)?.to_string() } else { welcome(&dev, &file, &link)? });
        if options.traffic {
            tokio::task::spawn_local(traffic::simulate(dev.clone()));
        }
        anyhow::Ok(console.await?)
    };
    let outcome = tokio::select! {
        outcome = serve => outcome,
        _ = futures_util::future::select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv()))) => Ok(()),
    };
    dev.processes.stop_all().await;
    outcome
}

fn demo_token(dev: &Dev) -> anyhow::Result<Secret> {
    dev.token(json!({ "sub": "demo", "plan": "standard", "license": "demo-licence", "watch": ["*"], "conversations": ["lobby"] }))
}

fn facts(dev: &Dev, file: &std::path::Path, link: &str) -> anyhow::Result<Value> {
    let regions = dev.config.regions.iter().map(|(name, region)| {
        let internal = region.internal_listen.map(|address| format!("http://{address}"));
        (name.to_string(), json!({ "url": dev.url(name.as_str()), "internal_url": internal }))
    });
    let regions = regions.collect::<serde_json::Map<_, _>>();
    let admin_token = dev.config.secrets.admin_token.expose();
    Ok(
        json!({ "config": file, "console": link, "admin_token": admin_token, "backend_key": dev.backend_key(), "token": demo_token(dev)?.expose(), "regions": regions }),
    )
}

fn welcome(dev: &Dev, file: &std::path::Path, link: &str) -> anyhow::Result<String> {
    let line = |(name, region): (_, &config::RegionConfig)| {
        Some(format!(
            "  {name:<9} clients http://{}   admin http://{}   Redis {}\n",
            region.listen?,
            region.internal_listen?,
            region.redis_url.as_ref()?
        ))
    };
    let regions: String = dev.config.regions.iter().filter_map(line).collect();
    let east = dev.url("us-east").unwrap_or_default();
    let europe = dev.url("eu-west").unwrap_or_default();
    let token = demo_token(dev)?;
    let token = token.expose();
    let key = dev.backend_key().unwrap_or_default();
    let path = file.display().to_string().replace('\'', "'\\''");
    Ok(format!(
        r#"Homeward is running. Ctrl-C stops it.

{regions}
  console   {link}
  commands  export HOMEWARD_CONFIG='{path}'
  web apps  export HOMEWARD_KEY={key}

Paste these into another terminal. The account may have two devices. Its TV and phone start in us-east,
its laptop starts in eu-west and evicts the TV, and the TV hears 410 with the laptop's name:

AUTH='Authorization: Bearer {token}'
TV=$(curl -s {east}/sessions -H "$AUTH" -d '{{"device_id":"tv","device_name":"Living room TV"}}'); echo "$TV"
curl -s {east}/sessions -H "$AUTH" -d '{{"device_id":"phone","device_name":"Phone"}}'; echo
curl -s {europe}/sessions -H "$AUTH" -d '{{"device_id":"laptop","device_name":"Laptop in Paris"}}'; echo
curl -s {east}/sessions/heartbeat -d "$TV"; echo
"#
    ))
}
