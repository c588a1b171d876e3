//! One run of load against one contestant, with every status checked. wrk speaks HTTP/1.1, and
//! h2load HTTP/2. Either keeps 64 calls in progress.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use keygate_e2e::{Process, Run, checkout, tool, until};
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rustix::process::Signal;

use crate::contestants::{Contestant, Setup, key};

/// Every run cycles through a list this long, so that the load's own work is the same in each.
const CALLS: usize = 200_000;
pub(crate) const IN_PROGRESS: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Work {
    Small,
    Refused,
    Large,
    /// A POST of [`json_body`].
    Json,
    Tls,
    Http2,
    /// With one key, in its header.
    Http2Header,
    Http2Tls,
}

impl Work {
    pub(crate) fn is_http2(self) -> bool {
        matches!(self, Self::Http2 | Self::Http2Header | Self::Http2Tls)
    }

    pub(crate) fn connections(self) -> usize {
        match self {
            Self::Http2 | Self::Http2Tls => 4,
            Self::Http2Header => 8,
            _ => IN_PROGRESS,
        }
    }

    pub(crate) fn is_tls(self) -> bool {
        matches!(self, Self::Tls | Self::Http2Tls)
    }

    pub(crate) fn status(self) -> u16 {
        if self == Self::Refused { 401 } else { 200 }
    }
}

pub(crate) struct Job<'a> {
    pub contestant: &'a Contestant,
    pub work: Work,
    /// A file with a line for each: its path and key for wrk, or its URL for h2load.
    pub calls: PathBuf,
}

pub(crate) struct Outcome {
    pub requests: f64,
    pub per_second: f64,
    pub cpu_microseconds: f64,
}

pub(crate) struct Load<'a> {
    process: Process,
    job: &'a Job<'a>,
    cpu_before: f64,
    ends: Instant,
}

impl<'a> Job<'a> {
    pub(crate) fn new(contestant: &'a Contestant, work: Work, folder: &Path) -> Self {
        let job = Self {
            contestant,
            work,
            calls: folder.join(format!("calls-{:x}", rand::random::<u64>())),
        };
        let Setup { subscriptions, apis, .. } = contestant.setup;
        let page = if work == Work::Large { "large" } else { "small" };
        let offset = if work == Work::Refused { 1 << 30 } else { 0 };
        // h2load gives all calls the same headers, so there the key is in the query.
        let (url, apart, count) = match work.is_http2() {
            true => (job.url(), "?subscription-key=", 2 * subscriptions),
            false if work == Work::Json => (String::new(), " ", 2 * subscriptions),
            false => (String::new(), " ", CALLS),
        };
        let line =
            |n: usize| format!("{url}/api-{}/{page}{apart}{}\n", n / 2 % apis, key(n + offset));
        let mut lines: Vec<_> = (0..2 * subscriptions).cycle().take(count).map(line).collect();
        if work == Work::Http2Header {
            lines = vec![format!("{url}/api-0/small\n")];
        }
        lines.shuffle(&mut rand::rngs::StdRng::seed_from_u64(1));
        std::fs::write(&job.calls, lines.concat()).unwrap();
        job
    }

    pub(crate) fn address(&self) -> SocketAddr {
        match self.work {
            Work::Tls | Work::Http2Tls => self.contestant.https,
            Work::Http2 | Work::Http2Header => self.contestant.http2,
            Work::Small | Work::Refused | Work::Large | Work::Json => self.contestant.http,
        }
    }

    fn url(&self) -> String {
        format!("{}://{}", if self.work.is_tls() { "https" } else { "http" }, self.address())
    }

    /// h2load reports only when its time is up, so it has to be told `length` now.
    pub(crate) fn start(&self, length: Duration) -> Load<'_> {
        let (mut command, has_begun) = match self.work.is_http2() {
            true => (self.h2load(length), "Main benchmark duration is started"),
            false => (self.wrk(), "ready"),
        };
        let (log, cpu_before) = (self.calls.with_extension("log"), cpu_of(self.contestant));
        std::fs::write(&log, "").unwrap();
        let process = Process::start(&mut command, &log);
        until("the load has read its calls", || process.log().contains(has_begun));
        Load { process, job: self, cpu_before, ends: Instant::now() + length }
    }

    fn wrk(&self) -> Command {
        let mut wrk = tool("taskset");
        wrk.words(&format!("-c 1 wrk -t 1 -c {IN_PROGRESS} -d 600s --timeout 600s {}", self.url()))
            .arg("-s")
            .arg(checkout("e2e/src/bin/bench/load.lua"))
            .arg("--")
            .arg(&self.calls)
            .arg(self.work.status().to_string())
            .args(&self.contestant.token)
            .envs((self.work == Work::Json).then(|| ("BODY", json_body())));
        wrk
    }

    fn h2load(&self, length: Duration) -> Command {
        let (mut h2load, connections) = (tool("taskset"), self.work.connections());
        let in_header = format!("-Hocp-apim-subscription-key: {}", key(0));
        let bearer = self.contestant.token.iter().map(|t| format!("-Hauthorization: Bearer {t}"));
        h2load
            .words(&format!("-c 1 h2load -c {connections} -m {}", IN_PROGRESS / connections))
            .words(&format!("-D {}ms -i", length.as_millis()))
            .arg(&self.calls)
            .args(bearer)
            .args((self.work == Work::Http2Header).then_some(in_header));
        h2load
    }
}

impl Load<'_> {
    pub(crate) fn pause(&self) {
        self.process.signal(Signal::STOP);
    }

    pub(crate) fn resume(&self) {
        self.process.signal(Signal::CONT);
    }

    pub(crate) fn finish(mut self) -> Outcome {
        let is_http2 = self.job.work.is_http2();
        if is_http2 {
            std::thread::sleep(self.ends.saturating_duration_since(Instant::now()));
        }
        self.resume();
        until("the load has ended", || {
            // Either of wrk's threads may take the signal, and only the first one can end it.
            (!is_http2).then(|| self.process.signal(Signal::INT));
            self.process.status()
        });
        let (used, log) = (cpu_of(self.job.contestant) - self.cpu_before, self.process.log());
        let [requests, per_second, failed] = if is_http2 { of_h2load(&log) } else { of_wrk(&log) };
        assert!(failed == 0.0 && requests > 0.0, "{log}");
        Outcome { requests, per_second, cpu_microseconds: used / 1e3 / requests }
    }
}

/// 2 KiB, with the field that a guard reads at its end.
fn json_body() -> String {
    let message = format!(r#"{{"role":"user","content":"{}"}}"#, "Some words. ".repeat(14));
    format!(
        r#"{{"messages":[{}],"temperature":0.7,"max_tokens":1024,"stream":false,"model":"small"}}"#,
        vec![message; 10].join(",")
    )
}

/// The numbers on the line of `log` that starts so.
fn numbers(log: &str, start: &str) -> Vec<f64> {
    let line = log.lines().find(|line| line.starts_with(start)).expect(log);
    line.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

/// How many calls got a response, how many a second, and how many failed.
fn of_wrk(log: &str) -> [f64; 3] {
    let [requests, microseconds, failed] = numbers(log, "result").try_into().unwrap();
    [requests, requests * 1e6 / microseconds, failed]
}

fn of_h2load(log: &str) -> [f64; 3] {
    let (requests, by_class) = (numbers(log, "requests:"), numbers(log, "status codes:"));
    let failed = requests[4..].iter().chain(&by_class[1..]).sum();
    [requests[3], numbers(log, "finished in")[0], failed]
}

/// Its own and its Redis's.
fn cpu_of(contestant: &Contestant) -> f64 {
    let processes =
        contestant.redis.iter().map(|redis| &redis.process).chain([&contestant.process]);
    cpu_nanoseconds(&processes.map(Process::id).collect::<Vec<_>>())
}

/// User and kernel time, of all their threads.
pub(crate) fn cpu_nanoseconds(processes: &[u32]) -> f64 {
    let threads =
        processes.iter().flat_map(|id| std::fs::read_dir(format!("/proc/{id}/task")).unwrap());
    let statistics = threads
        .flat_map(|thread| std::fs::read_to_string(thread.unwrap().path().join("schedstat")));
    statistics.map(|line| line.split(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}
