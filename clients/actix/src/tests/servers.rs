//! Small servers that play Homeward's regions.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

const LATE: Duration = Duration::from_millis(1500);

pub struct Request {
    pub server: String,
    pub path: String,
    pub headers: HashMap<String, String>,
    pub body: Value,
}

#[derive(Default)]
pub struct State {
    pub urls: HashMap<String, String>,
    /// By a server's name, or by a path: a mode of the stories, or an answer with `status`, `headers` and `body`.
    pub modes: HashMap<String, Value>,
    /// The answers to the next requests, which come before any mode.
    pub script: VecDeque<Value>,
    pub calls: Vec<Request>,
    pub background: Vec<Request>,
    list: Vec<Value>,
}

#[derive(Clone, Default)]
pub struct Servers(Arc<Mutex<State>>);

impl Servers {
    /// `regions` gives each server's region. They stop with the test's runtime.
    pub async fn start(regions: &Value) -> Self {
        let servers = Self::default();
        // Parsing has lost the order in which the cases name them.
        let names = ["geo", "east", "west", "europe"];
        assert_eq!(regions.as_object().unwrap().len(), names.len());
        for name in names {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let url = format!("http://{}", listener.local_addr().unwrap());
            let region = regions[name].clone();
            if name != "geo" {
                servers.state().list.push(json!({ "name": region, "url": url }));
            }
            servers.state().urls.insert(name.into(), url);
            let servers = servers.clone();
            tokio::spawn(async move {
                while let Ok((stream, _)) = listener.accept().await {
                    tokio::spawn(servers.clone().serve(name, region.clone(), stream));
                }
            });
        }
        servers
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn set(&self, server_or_path: &str, mode: Value) {
        self.state().modes.insert(server_or_path.into(), mode);
    }

    /// The servers that were called since the last look.
    pub fn asked(&self) -> Vec<String> {
        self.state().calls.drain(..).map(|request| request.server).collect()
    }

    async fn serve(self, name: &str, region: Value, stream: TcpStream) -> Option<()> {
        let mut stream = BufReader::new(stream);
        let request = read(name, &mut stream).await?;
        let (mode, body) = self.note(request);
        let ours = json!({ "status": 200, "headers": { "Homeward-Region": region }, "body": body.to_string() });
        let answer = match mode.as_str() {
            None => mode,
            Some("answer") => ours,
            Some("hide") => json!({ "status": 200, "headers": {}, "body": ours["body"] }),
            Some("reset") => return stream.get_ref().set_zero_linger().ok(),
            Some("hang") => std::future::pending().await,
            Some("late") => {
                tokio::time::sleep(LATE).await;
                ours
            }
            Some(other) => {
                let seconds = other.strip_prefix("503 for ").unwrap().strip_suffix(" s").unwrap();
                let headers = json!({ "Homeward-Region": region, "Retry-After": seconds });
                json!({ "status": 503, "headers": headers, "body": r#"{"code": "unavailable"}"# })
            }
        };
        stream.write_all(on_the_wire(&answer).as_bytes()).await.ok()
    }

    /// Gives the mode for a request, and the body of a success.
    fn note(&self, request: Request) -> (Value, Value) {
        let mut state = self.state();
        let mode = state.modes.get(&request.path).or(state.modes.get(&request.server)).cloned();
        let mode = state.script.pop_front().or(mode);
        let body = json!({ "server": request.server, "session_id": "id", "regions": state.list });
        match request.path.as_str() {
            "/regions" | "/readyz" => state.background.push(request),
            _ => state.calls.push(request),
        }
        (mode.unwrap_or("answer".into()), body)
    }
}

async fn read(server: &str, stream: &mut BufReader<TcpStream>) -> Option<Request> {
    let mut lines = stream.lines();
    let path = lines.next_line().await.ok()??.split(' ').nth(1)?.to_owned();
    let mut headers = HashMap::new();
    while let Some((name, value)) = lines.next_line().await.ok()??.split_once(": ") {
        headers.insert(name.to_owned(), value.to_owned());
    }
    let length = headers.get("content-length").map_or(0, |length| length.parse().unwrap());
    let mut body = vec![0; length];
    stream.read_exact(&mut body).await.ok()?;
    Some(Request { server: server.into(), path, headers, body: serde_json::from_slice(&body).unwrap_or_default() })
}

fn on_the_wire(answer: &Value) -> String {
    let body = answer["body"].as_str().unwrap();
    let mut head = format!("HTTP/1.1 {} \r\nConnection: close\r\nContent-Length: {}\r\n", answer["status"], body.len());
    for (name, value) in answer["headers"].as_object().unwrap() {
        head += &format!("{name}: {}\r\n", value.as_str().unwrap());
    }
    format!("{head}\r\n{body}")
}
