//! `homeward serve`

use std::{io::IsTerminal, net::SocketAddr};

use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use super::Common;
use crate::{
    api::http,
    config::{Log, LogFormat},
    external::transport::tls::Trust,
    model::names::Region,
    node::Node,
    traces,
};

#[derive(clap::Args)]
#[command(after_help = "SIGHUP reloads the configuration. SIGTERM fails /readyz, finishes requests and stops.
SIGUSR1 fails /readyz and sends sockets away, and the node serves on until SIGTERM.

Example:
  homeward serve --config regions.toml --region us-east")]
pub struct Options {
    /// Which region of the configuration this node is
    #[arg(long, env = "HOMEWARD_REGION")]
    region: Region,
    /// The address for clients, instead of the region's `listen`
    #[arg(long)]
    listen: Option<SocketAddr>,
    /// The address for peers and operators, instead of the region's `internal_listen`
    #[arg(long)]
    internal_listen: Option<SocketAddr>,
}

fn start_logging(log: &Log) -> anyhow::Result<()> {
    // The level is Homeward's own: at debug, dependencies would print requests with their credentials.
    let filter =
        EnvFilter::try_new(format!("error,actix_http=off,rskafka=off,homeward={}", log.level)).context("log.level")?;
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_target(false);
    match log.format {
        LogFormat::Text => logs.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
    Ok(())
}

pub async fn run(options: Options, common: &Common) -> anyhow::Result<()> {
    let source = common.source();
    let region = options.region;
    let config = source.load()?;
    start_logging(&config.log)?;
    config.log_lints();
    match traces::start(&region, &Trust::load(&config.tls)?) {
        Ok(true) => tracing::info!("traces are sent by OTLP"),
        Ok(false) => {}
        Err(cause) => tracing::warn!("no traces are sent: {cause}"),
    }
    let own = config.region(&region)?;
    let missing = |key| format!("regions.{region}.{key} is missing, and no flag gives it");
    let public = http::bind(options.listen.or(own.listen).with_context(|| missing("listen"))?)?;
    let internal =
        http::bind(options.internal_listen.or(own.internal_listen).with_context(|| missing("internal_listen"))?)?;
    let addresses = (public.local_addr()?, internal.local_addr()?);
    // Each socket is a file. Where the limit cannot be raised, the one in force applies.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

    let mut hangup = signal(SignalKind::hangup())?;
    let mut leave = signal(SignalKind::user_defined1())?;
    // As a container's first process, a node gets no signal that it has no handler for.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let node = tokio::select! {
        node = Node::start(config, region.clone()) => node?,
        Err(error) = http::answer_while_starting([&public, &internal]) => return Err(error.into()),
        _ = terminate.recv() => return Ok(()),
        _ = interrupt.recv() => return Ok(()),
    };
    let server = http::serve(&node, public, internal)?;
    let handle = server.handle();
    let mut server = tokio::spawn(server);
    tracing::info!(%region, listen = %addresses.0, internal_listen = %addresses.1, "serving");
    tokio::spawn(crate::api::sockets::let_go_when_drained(node.clone()));
    let patient = loop {
        tokio::select! {
            _ = hangup.recv() => node.reload(&source),
            _ = leave.recv(), if !node.is_stopping() => {
                tracing::info!("leaving");
                node.begin_stopping();
                let node = node.clone();
                tokio::spawn(async move { crate::api::sockets::let_go(&node, "shutdown").await });
            }
            _ = terminate.recv() => break true,
            _ = interrupt.recv() => break false,
            stopped = &mut server => return Ok(stopped??),
        }
    };

    tracing::info!("stopping");
    node.begin_stopping();
    if patient {
        // Load balancers and DNS need a moment to notice /readyz.
        let delay = node.services.config().server.shutdown_delay;
        let waits = async { tokio::join!(tokio::time::sleep(delay), crate::api::sockets::let_go(&node, "shutdown")) };
        tokio::select! { _ = waits => {}, _ = interrupt.recv() => {} }
    }
    handle.stop(true).await;
    tokio::join!(node.flush(), traces::stop());
    Ok(())
}
