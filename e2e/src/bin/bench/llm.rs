//! What it costs to count the tokens of a stream of 500 events. With `LITELLM` set to that program,
//! LiteLLM's proxy is measured too.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use keygate_e2e::manifest::{api, known_subscription};
use keygate_e2e::{Connection, Dev, Process, Run, free_address};

use crate::load::cpu_nanoseconds;
use crate::quantile;

const EVENTS: usize = 500;
const STREAMS: usize = 10;

fn event(rest: &str) -> String {
    let data = format!(
        "data: {{\"id\":\"chatcmpl-0123456789abcdefghijklmnopqrs\",\"object\":\"chat.completion.chunk\",\"created\":1800000000,\
         \"model\":\"small\",\"system_fingerprint\":\"fp_0123456789\",{rest}}}\n\n"
    );
    format!("{:x}\r\n{data}\r\n", data.len())
}

/// A request with `paced` in it gets each event by itself, as from a model.
fn serve(mut socket: BufReader<TcpStream>) -> Option<()> {
    socket.get_ref().set_nodelay(true).ok()?;
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            socket.read_line(&mut head).ok().filter(|read| *read > 0)?;
        }
        let mut body = vec![
            0;
            head.to_lowercase()
                .split("content-length: ")
                .nth(1)?
                .lines()
                .next()?
                .parse()
                .ok()?
        ];
        socket.read_exact(&mut body).ok()?;
        let words = (0..EVENTS).map(|n| event(&format!(r#""choices":[{{"index":0,"delta":{{"content":" word{n}"}},"finish_reason":null}}],"usage":null"#)));
        let mut pieces = vec!["HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n".to_owned()];
        pieces.extend(words);
        pieces.push(
            event(r#""choices":[],"usage":{"prompt_tokens":9,"completion_tokens":500}"#)
                + "e\r\ndata: [DONE]\n\n\r\n0\r\n\r\n",
        );
        if !String::from_utf8_lossy(&body).contains("paced") {
            pieces = vec![pieces.concat()];
        }
        for piece in pieces {
            socket.get_mut().write_all(piece.as_bytes()).ok()?;
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}

/// With no price list from the network, no telemetry and no database.
fn litellm(program: &str, backend: SocketAddr, folder: &Path) -> (Process, SocketAddr) {
    let (address, config) = (free_address(), folder.join("litellm.yaml"));
    let model = format!(
        "{{model_name: small, litellm_params: {{model: openai/small, api_base: 'http://{backend}', api_key: unused}}}}"
    );
    std::fs::write(
        &config,
        format!("{{model_list: [{model}], general_settings: {{master_key: sk-key-1}}}}"),
    )
    .unwrap();
    let mut command = Command::new(program);
    command
        .env("LITELLM_LOCAL_MODEL_COST_MAP", "True")
        .env("LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS", "True");
    command.env("PYTHONPATH", Path::new(program).ancestors().nth(2).unwrap());
    command
        .words(&format!("--host 127.0.0.1 --port {} --telemetry False --config", address.port()))
        .arg(config);
    let mut process = Process::start(&mut command, &folder.join("litellm.log"));
    process.until("it listens", || TcpStream::connect(address).is_ok());
    (process, address)
}

/// CPU microseconds for a stream, and milliseconds to its first event.
fn measure(process: &Process, client: &mut Connection, pace: &str) -> [f64; 2] {
    let body = format!(
        r#"{{"model":"small","stream":true,"messages":[{{"role":"user","content":"{pace}"}}]}}"#
    );
    let before = cpu_nanoseconds(&[process.id()]);
    let first_events = Vec::from_iter((0..STREAMS).map(|_| {
        let (started, headers) = (
            Instant::now(),
            "Host: h\r\nAuthorization: Bearer sk-key-1\r\nContent-Type: application/json",
        );
        client.send(format!(
            "POST /v1/chat/completions HTTP/1.1\r\n{headers}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        ));
        assert_eq!(client.head().unwrap().status, 200);
        let (mut all, first) = (client.chunk().unwrap().unwrap(), started.elapsed());
        all.extend(std::iter::from_fn(|| client.chunk().unwrap()));
        assert_eq!(all.matches(" word").count(), EVENTS);
        first.as_secs_f64() * 1e3
    }));
    [
        (cpu_nanoseconds(&[process.id()]) - before) / 1e3 / STREAMS as f64,
        quantile(first_events, 0.5),
    ]
}

pub(crate) fn run(rounds: usize) {
    let (listener, folder) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), tempfile::tempdir().unwrap());
    let backend = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        listener
            .incoming()
            .flatten()
            .for_each(|own| drop(std::thread::spawn(|| serve(BufReader::new(own)))))
    });
    let [passes, counts] = ["", "llm: {format: OpenAI}, policies: {inbound: [{quota: {tokens: 1000000000}}]}"].map(|more| {
        let spec = format!("serviceUrl: 'http://{backend}', subscriptionKeyParameterNames: {{header: Authorization}}, {more}");
        Dev::start(&(api("v1", &spec) + &known_subscription("sk", "api v1", "")), "--workers 1")
    });
    let litellm =
        std::env::var("LITELLM").ok().map(|program| litellm(&program, backend, folder.path()));
    let mut all = vec![
        ("keygate, passing", &passes.process, passes.address),
        ("keygate, counting", &counts.process, counts.address),
    ];
    all.extend(litellm.iter().map(|(process, address)| ("LiteLLM", process, *address)));
    println!(
        "| events | proxy | CPU µs | ratio | ms to the first event |\n| --- | --- | --- | --- | --- |"
    );
    for pace in ["paced", "all at once"] {
        let round = |_| {
            Vec::from_iter(all.iter().map(|(_, process, address)| {
                measure(process, &mut Connection::open(*address), pace)
            }))
        };
        // The first round warms them up.
        let rounds = Vec::from_iter((0..=rounds).map(round).skip(1));
        for (at, (name, ..)) in all.iter().enumerate() {
            let median = |of: &dyn Fn(&Vec<[f64; 2]>) -> f64| quantile(rounds.iter().map(of), 0.5);
            let [cpu, ratio, first] = [
                median(&|own| own[at][0]),
                median(&|own| own[at][0] / own[0][0]),
                median(&|own| own[at][1]),
            ];
            println!("| {pace} | {name} | {cpu:.0} | {ratio:.2} | {first:.2} |");
        }
    }
    assert_eq!(counts.metric("keygate_gateway_tokens_total \"true\""), 0.0);
}
