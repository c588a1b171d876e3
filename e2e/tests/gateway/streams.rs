use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use futures::SinkExt;
use keygate_e2e::manifest::{api, known_subscription};
use keygate_e2e::{Connection, Dev, RUNTIME};
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Request};
use tonic_health::ServingStatus;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tungstenite::Message;

use crate::{open, start, text};

#[test]
fn two_gibibytes_pass_each_way_in_constant_memory() {
    const BYTES: u64 = 2 << 30;
    let (dev, _backend) = start(&[open("a", "")], "--workers 1");
    let before = dev.process.memory("VmHWM");
    let mut connection = Connection::open(dev.address);
    connection
        .send(format!("PUT /a/mirror HTTP/1.1\r\nHost: h\r\nContent-Length: {BYTES}\r\n\r\n"));
    let mut socket = connection.0.get_ref().try_clone().unwrap();
    let piece = |number: u64| vec![number as u8; 1 << 20];
    let sending = std::thread::spawn(move || {
        (0..BYTES >> 20).for_each(|number| socket.write_all(&piece(number)).unwrap())
    });
    assert_eq!(connection.head().unwrap().header("content-length"), Some(BYTES.to_string()));
    let mut received = piece(0);
    for number in 0..BYTES >> 20 {
        connection.0.read_exact(&mut received).unwrap();
        assert!(received == piece(number));
    }
    sending.join().unwrap();
    let after = dev.process.memory("VmHWM");
    assert!(after < before + 24.0, "from {before} to {after} MiB");
}

#[test]
fn a_stream_ends_when_its_key_or_its_subscription_does() {
    let manifests = |spec| [api("a", ""), known_subscription("s", "api a", spec)];
    let (dev, backend) = start(&manifests(""), "");
    let listen = |key| {
        let mut stream = Connection::open(dev.address);
        stream.send(format!("GET /a/events?subscription-key={key} HTTP/1.1\r\nHost: h\r\n\r\n"));
        assert_eq!(stream.head().unwrap().status, 200);
        stream
    };
    let (mut first, mut second) = (listen("s-key-1"), listen("s-key-2"));
    backend.emit("data: 1\n\n");
    assert_eq!(
        [&mut first, &mut second].map(|stream| stream.chunk().unwrap().unwrap()),
        ["data: 1\n\n"; 2]
    );

    dev.edit(&text(&backend, &manifests("")).replace("s-key-1", "s-key-3"));
    assert!(first.closes());
    backend.emit("data: 2\n\n");
    assert_eq!(second.chunk().unwrap().unwrap(), "data: 2\n\n");

    let mut waiting = Connection::open(dev.address);
    waiting.send("GET /a/hang?subscription-key=s-key-2 HTTP/1.1\r\nHost: h\r\n\r\n");
    keygate_e2e::until("the backend has it", || {
        backend.take().iter().any(|seen| seen.target.starts_with("/hang"))
    });
    dev.edit(&text(&backend, &manifests("state: Suspended")));
    assert!(second.closes());
    assert_eq!(waiting.response().unwrap().status, 401);
}

#[test]
fn a_subscriptions_stream_does_not_go_on_as_a_call_with_no_key() {
    let manifests =
        |spec| [open("a", "onInvalidKey: Ignore"), known_subscription("s", "api a", spec)];
    let (dev, backend) = start(&manifests(""), "");
    let mut stream = Connection::open(dev.address);
    stream.send("GET /a/events?subscription-key=s-key-1 HTTP/1.1\r\nHost: h\r\n\r\n");
    assert_eq!(stream.head().unwrap().status, 200);
    dev.edit(&text(&backend, &manifests("state: Suspended")));
    assert!(stream.closes());
}

#[test]
fn a_websocket_carries_messages_until_its_subscription_is_suspended() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("serviceUrl: 'http://{}'", listener.local_addr().unwrap());
    let server = std::thread::spawn(move || {
        let mut socket = tungstenite::accept(listener.accept().unwrap().0).unwrap();
        while let Ok(message) = socket.read() {
            socket.send(message).unwrap();
        }
    });
    let manifests = |spec| api("a", &url) + &known_subscription("s", "api a", spec);
    let dev = Dev::start(&manifests(""), "");
    let connect = |query| {
        let socket = TcpStream::connect(dev.address).unwrap();
        socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        tungstenite::client(format!("ws://gateway.test/a{query}"), socket)
            .map_err(|error| error.to_string())
    };
    assert!(connect("").unwrap_err().contains("401"));
    let (mut socket, _) = connect("?subscription-key=s-key-1").unwrap();
    for message in [Message::text("é"), Message::binary(vec![7; 300_000])] {
        socket.send(message.clone()).unwrap();
        assert_eq!(socket.read().unwrap(), message);
    }
    dev.edit(&manifests("state: Suspended"));
    assert!(matches!(socket.read(), Err(tungstenite::Error::Protocol(_))));
    server.join().unwrap();
    assert_eq!(dev.metric("keygate_gateway_calls_total 1xx"), 1.0);
}

#[test]
fn grpc_streams_and_trailers_pass_and_a_refusal_is_a_grpc_status() {
    let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let spec = format!(
        "path: '', hosts: [127.0.0.1], serviceUrl: 'http://{}'",
        listener.local_addr().unwrap()
    );
    let manifests = |state| api("a", &spec) + &known_subscription("s", "api a", state);
    let dev = Dev::start(&manifests(""), "");
    fn keyed<T>(message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert("ocp-apim-subscription-key", "s-key-1".parse().unwrap());
        request
    }
    let about = |service: &str| HealthCheckRequest { service: service.into() };

    RUNTIME.block_on(async {
        let (reporter, health) = tonic_health::server::health_reporter();
        let reflection = tonic_reflection::server::Builder::configure().build_v1().unwrap();
        let server =
            tonic::transport::Server::builder().add_service(health).add_service(reflection);
        tokio::spawn(server.serve_with_incoming(TcpIncoming::from(listener)));
        let channel = tonic::transport::Endpoint::new(format!("http://{}", dev.address))
            .unwrap()
            .connect()
            .await
            .unwrap();
        let mut health = HealthClient::new(channel.clone());

        assert_eq!(health.check(keyed(about(""))).await.unwrap().into_inner().status, 1);
        assert_eq!(health.check(keyed(about("none"))).await.unwrap_err().code(), Code::NotFound);
        let refusal = health.check(about("")).await.unwrap_err();
        assert!(
            refusal.code() == Code::Unauthenticated
                && refusal.message().contains("missing subscription key")
        );

        let (mut questions, stream) = futures::channel::mpsc::channel(1);
        let mut responses = ServerReflectionClient::new(channel)
            .server_reflection_info(keyed(stream))
            .await
            .unwrap()
            .into_inner();
        for host in ["one", "two"] {
            let question = ServerReflectionRequest {
                host: host.into(),
                message_request: Some(MessageRequest::ListServices(String::new())),
            };
            questions.send(question).await.unwrap();
            assert_eq!(responses.message().await.unwrap().unwrap().valid_host, host);
        }
        drop(questions);
        assert!(responses.message().await.unwrap().is_none());

        let mut changes = health.watch(keyed(about(""))).await.unwrap().into_inner();
        assert_eq!(changes.message().await.unwrap().unwrap().status, 1);
        reporter.set_service_status("", ServingStatus::NotServing).await;
        assert_eq!(changes.message().await.unwrap().unwrap().status, 2);
        dev.edit(&manifests("state: Cancelled"));
        assert_eq!(changes.message().await.unwrap_err().code(), Code::Unauthenticated);
    });
}

#[test]
fn a_stream_that_its_client_does_not_read_ends_with_its_subscription_too() {
    let manifests = |spec| [api("a", ""), known_subscription("s", "api a", spec)];
    let (dev, backend) = start(&manifests(""), "");
    let (mut one, two) = (Connection::open(dev.address), keygate_e2e::Http2::open(dev.address));
    one.send("GET /a/flood?subscription-key=s-key-1 HTTP/1.1\r\nHost: h\r\n\r\n");
    let _paused = crate::isolation::paused(&two, "/a/flood?subscription-key=s-key-1", 1);
    assert_eq!(one.head().unwrap().status, 200);
    crate::ages(&dev, 1.0);
    dev.edit(&text(&backend, &manifests("state: Suspended")));
    keygate_e2e::until("both have ended", || {
        dev.metric("keygate_gateway_refusals_total suspended") == 2.0
    });
    assert_eq!(dev.metric("keygate_gateway_calls_in_progress"), 0.0);
}
