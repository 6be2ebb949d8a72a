//! Made-up viewers for `homeward dev --traffic`, some of whom travel.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use rand::{random_bool, random_range};
use reqwest::Method;
use serde_json::json;

use super::Dev;
use crate::tools::operator::Viewer;

const ACCOUNTS: usize = 60;
const DEVICES: [&str; 3] = ["TV", "Phone", "Laptop"];

pub async fn simulate(dev: Arc<Dev>) {
    let viewer = |region: &str| Some(Viewer { http: dev.admin.http.clone(), url: dev.url(region)? });
    let (homes, regions): (Vec<_>, Vec<_>) =
        dev.config.regions.keys().filter_map(|region| Some((region, viewer(region.as_str())?))).unzip();
    let mut devices = Vec::new();
    for account in 0..ACCOUNTS {
        let home = account % homes.len();
        let plan = if account % 4 == 0 { "standard" } else { "premium" };
        let Ok(token) =
            dev.token(json!({ "sub": format!("viewer-{account}"), "plan": plan, "home_region": homes[home] }))
        else {
            return;
        };
        devices.extend(DEVICES.map(|device| watch(&regions, home, token.expose().to_owned(), device)));
    }
    join_all(devices).await;
}

/// One device, which plays for a while, rests, and plays again.
async fn watch(regions: &[Viewer], home: usize, token: String, device: &str) {
    let pause = |from, to| tokio::time::sleep(Duration::from_millis(random_range(from..to)));
    loop {
        pause(0, 15_000).await;
        let nearest = if random_bool(0.2) { random_range(0..regions.len()) } else { home };
        let Some(id) = by_dns(regions, nearest).await.start(&token, None, device).await.session_id() else { continue };
        for _ in 0..random_range(10..60) {
            pause(2_000, 4_000).await;
            if by_dns(regions, nearest).await.heartbeat(&token, &id).await.status == 410 {
                break;
            }
        }
        by_dns(regions, nearest).await.current(Method::DELETE, &token, &id).await;
    }
}

/// The first region from the nearest on that is ready, as geo DNS would answer.
async fn by_dns(regions: &[Viewer], nearest: usize) -> &Viewer {
    for region in regions.iter().cycle().skip(nearest).take(regions.len()) {
        let ready = region.http.get(format!("{}/readyz", region.url)).timeout(Duration::from_secs(1)).send().await;
        if ready.is_ok_and(|answer| answer.status().is_success()) {
            return region;
        }
    }
    &regions[nearest]
}
