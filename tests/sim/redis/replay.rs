//! Holds the stand-in against a real Redis, by giving that the calls of a run.

use std::{
    process::{Command, Stdio},
    time::Duration,
};

use redis::Value;

use super::Server;
use crate::model::time::Micros;

/// The calls to the simulated servers, in a run in which none restarts.
#[derive(Default)]
pub struct Journal(Vec<(usize, Vec<Vec<u8>>, Value)>);

impl Journal {
    /// A script is given the time and the process that it had. What expires by a real clock cannot be compared, nor
    /// can the order of a scan.
    pub fn note(&mut self, place: usize, server: &Server, now: Micros, mut words: Vec<Vec<u8>>, reply: &Value) {
        let expires = |word: &Vec<u8>| {
            [&b"hw1:note:"[..], b"hw1:lock:", b"hw1:{leader}"].iter().any(|start| word.starts_with(start))
        };
        if matches!(reply, Value::ServerError(_)) || words.iter().any(expires) {
            return;
        }
        if let Some(text) = Server::script_of(&words) {
            let time = format!("{{'{}', '{}'}}", now.seconds(), now.0 % 1_000_000);
            let info = format!("(function() return {:?} end)(", server.info());
            let text = text.replace("redis.call('TIME')", &time).replace("redis.pcall('INFO',", &info);
            words.splice(..2, [b"EVAL".into(), text.into()]);
        } else if !matches!(&words[0][..], b"EXISTS" | b"HEXISTS" | b"HSCAN") {
            return;
        }
        self.0.push((place, words, reply.clone()));
    }

    /// Returns how many calls had the same answer from both, which is all or a panic.
    pub fn replay(&self) -> usize {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("redis");
        let mut server = Command::new("redis-server");
        server.args(["--port", "0", "--save", "", "--hash-max-listpack-value", "100000"]);
        server.args(["--hash-max-listpack-entries", "100000", "--unixsocket"]).arg(&socket);
        let mut server = server.stdout(Stdio::null()).spawn().expect("`./run test` installs Redis");
        let client = redis::Client::open(format!("redis+unix://{}", socket.display())).unwrap();
        let connect = |_| client.get_connection().inspect_err(|_| std::thread::sleep(Duration::from_millis(50))).ok();
        let mut connection = (0..1_000).find_map(connect).expect("Redis starts");
        let differs = self.0.iter().find_map(|(place, words, simulated)| {
            let mut calls = redis::pipe();
            calls.cmd("SELECT").arg(place).ignore().cmd(str::from_utf8(&words[0]).unwrap()).arg(&words[1..]);
            let real = calls.query::<(Value,)>(&mut connection).map(|(real,)| real);
            let call = || String::from_utf8_lossy(&words.join(&b' ')).into_owned();
            (real.as_ref().ok() != Some(simulated)).then(|| format!("{}\nreal: {real:?}\nhere: {simulated:?}", call()))
        });
        server.kill().and_then(|()| server.wait()).unwrap();
        differs.map_or(self.0.len(), |difference| panic!("{difference}"))
    }
}
