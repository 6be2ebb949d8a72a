//! The commands that a newcomer runs first.

use std::{ffi::OsStr, net::TcpStream, os::unix::ffi::OsStrExt, process::Command};

use crate::harness::*;

/// `./run test install` points this at a binary that was installed outside the checkout.
fn dev(host: &str) -> Process {
    let binary = std::env::var("HOMEWARD_INSTALLED").unwrap_or(BINARY.into());
    Process::start(&binary, |command, _| {
        command.args(["dev", "--host", host]);
    })
}

#[tokio::test]
async fn dev_prints_lines_that_show_an_eviction_and_leaves_nothing_behind() {
    let host = fresh_address().ip().to_string();
    let mut running = dev(&host);
    running.logs("/sessions/heartbeat").await;
    let welcome = running.log();
    let pasted =
        output(Command::new("sh").args(["-c", &welcome[welcome.find("AUTH=").unwrap()..]]).env("no_proxy", "*"));
    let answers: Vec<Value> = pasted.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!([&answers[2]["result"], &answers[2]["home_region"]], ["ADMITTED_WITH_EVICTION", EAST]);
    assert_eq!([&answers[3]["code"], &answers[3]["by"]["device_name"]], ["evicted", "Laptop in Paris"]);
    send(http().get(format!("http://{host}:9081/console/main.js"))).await.is(200);

    let mut second = dev(&host);
    assert!(!second.exit().await.success() && second.log().contains("--port-offset"), "{}", second.log());

    running.signal(Signal::INT);
    assert!(running.exit().await.success());
    for port in [6400, 6401, 6402, 6403, 8081, 8082, 8083, 9080] {
        assert!(TcpStream::connect((host.as_str(), port)).is_err(), "{port} is still open");
    }
}

fn refusal(command: &mut Command) -> String {
    let done = command.output().unwrap();
    assert!(!done.status.success());
    String::from_utf8(done.stderr).unwrap()
}

#[test]
fn dev_without_redis_says_what_to_install() {
    let folder = tempfile::TempDir::new().unwrap();
    let said = refusal(
        homeward().args(["dev", "--host", &fresh_address().ip().to_string()]).env("PATH", "").current_dir(&folder),
    );
    assert!(said.contains("redis-server") && said.contains("install"), "{said}");
}

#[test]
fn serve_names_what_is_wrong_with_a_file() {
    let (folder, good) = (tempfile::TempDir::new().unwrap(), homeward::config::sample_with_fresh_secrets());
    for (text, expected) in [
        (std::fs::read_to_string(in_repository("regions.toml")).unwrap(), "secrets.session_keys: is the sample value"),
        (good.replace("admin_token = ", "admin_token = 'short' #"), "secrets.admin_token: is too short"),
        (good.replace("peer_keys = ", "#"), "secrets.peer_keys: is missing"),
        (good.replace("standby = \"us-west\"", "standby = \"us-wset\""), "did you mean `us-west`?"),
        (good.replace("default_limit = 5\n", "default_limit = 1.7\n"), "seats.default_limit: must be a whole number"),
        (good.replace("\"reject\"\nd", "\"evict\"\nd"), "(evict_stalest, evict_oldest, reject)"),
        (good.replace(":6402", ":6401"), "each needs a Redis of its own"),
        (
            format!("defualt_policy = 'web'\n{good}"),
            "line 1: defualt_policy: unknown key; did you mean `default_policy`?",
        ),
    ] {
        std::fs::write(folder.path().join("regions.toml"), text).unwrap();
        let said = refusal(homeward().args(["serve", "--region", EAST]).current_dir(&folder));
        assert!(said.contains(expected), "{said}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let folder = tempfile::TempDir::new().unwrap();
    let (run, file) = (
        |line: &str| output(homeward().args(line.split(' ')).current_dir(&folder)),
        folder.path().join("regions.toml"),
    );
    run("init");
    assert!(refusal(homeward().arg("init").current_dir(&folder)).contains("regions.toml"));
    let (clean, windows) =
        (run("export terraform"), format!("\u{feff}{}", std::fs::read_to_string(&file).unwrap().replace('\n', "\r\n")));
    for bytes in [windows.encode_utf16().flat_map(u16::to_le_bytes).collect(), windows.into_bytes()] {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(run("export terraform"), clean);
    }
}

#[test]
fn only_a_setting_in_the_environment_has_to_be_text() {
    let (folder, latin) = (tempfile::TempDir::new().unwrap(), OsStr::from_bytes(b"caf\xe9"));
    let export = |variable| {
        let mut command = homeward();
        command.args(["export", "terraform"]).env(variable, latin).current_dir(&folder);
        command
    };
    output(homeward().arg("init").current_dir(&folder));
    assert!(output(&mut export("PLACE")).contains(EAST));
    assert!(refusal(&mut export("HOMEWARD__DEFAULT_POLICY")).contains("HOMEWARD__DEFAULT_POLICY is not UTF-8 text"));
}

#[tokio::test]
async fn token_inspect_check_and_bench_work_on_a_deployment() {
    let mut deployment = deploy_near("").await;
    let (_, token) = deployment.run("token --sub ada --plan premium").await;
    let tv = deployment.client(EUROPE).start(token.trim(), "tv").await.is(201);
    assert_eq!(tv.body["limit"], 4);
    let (passed, printed) = deployment.run(&format!("inspect {} --json", tv.id())).await;
    assert!(passed && printed.contains(tv.handle()) && printed.contains(EUROPE), "{printed}");
    assert!(!deployment.run(&format!("inspect {}", tv.id().replace(EUROPE, EAST))).await.0);

    let (passed, printed) = deployment
        .run(&format!(
            "bench --url http://{} --duration 1s --sessions 50 --connections 4",
            deployment.client(EAST).public
        ))
        .await;
    assert!(passed && printed.contains("heartbeat") && printed.contains("p99"), "{printed}");

    assert!(deployment.run("check").await.0);
    deployment.kill(WEST);
    let (passed, printed) = deployment.run("check").await;
    assert!(!passed && printed.contains(WEST), "{printed}");
}
