//! Backends as people run them.

use std::net::TcpListener;

use keygate_e2e::{Backend, Connection, Dev, Process, Run, free_address, keygate, tool, until};

use crate::{HTTP2, open, start};

#[test]
fn a_backends_own_address_in_a_response_becomes_the_gateways() {
    let url = "path: Shop/v2, serviceUrl: 'http://$BACKEND/v1'";
    let apis = [open("one", url), open("two", &format!("{}, {HTTP2}", url.replace("v2", "v3")))];
    let renaming = crate::inbound("{setHeader: {name: Host, values: [site.internal]}}");
    let apis = [&apis[..], &[open("three", &renaming)]].concat();
    let (dev, backend) = start(&apis, "--trusted-proxy 127.0.0.1");
    let internal = format!("http://{}/v1/next?page=2", backend.address);
    for (path, more, expected) in [
        ("/shop/v2", "Host: api.test:8080", "http://api.test:8080/Shop/v2/next?page=2"),
        (
            "/shop/v3",
            "Forwarded: proto=https;host=edge.test",
            "https://edge.test/Shop/v3/next?page=2",
        ),
    ] {
        let wanted =
            ["Location", "Content-Location"].map(|name| format!("Want-Header-{name}: {internal}"));
        let response = dev.get(path, &[more, "Want-Status: 201", &wanted[0], &wanted[1]]);
        assert_eq!(
            ["location", "content-location"].map(|name| response.header(name).unwrap()),
            [expected; 2]
        );
    }
    let response = dev
        .get("/three", &["X-Forwarded-Port: 81", "Want-Header-Location: http://site.internal/x"]);
    assert_eq!(response.header("location").unwrap(), "http://gateway.test:81/three/x");
    let elsewhere = "https://login.test/v1/next";
    assert_eq!(
        dev.get("/shop/v2", &[&format!("Want-Header-Location: {elsewhere}")])
            .header("location")
            .unwrap(),
        elsewhere
    );
}

#[test]
fn uwsgi_which_closes_after_each_response_fails_no_post() {
    let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
    let application = "def application(request, start):
        body = request['wsgi.input'].read()
        start('200 OK', [('Content-Length', str(len(body)))])
        return [body]";
    let mut command = tool("uwsgi_python3");
    command
        .words(&format!("--http-socket {address} --processes 2 --disable-logging --eval"))
        .arg(application);
    let mut process = Process::start(&mut command, &folder.path().join("log"));
    process.until("uWSGI listens", || Connection::try_open(address).is_ok());
    let dev = Dev::start(&open("a", &format!("serviceUrl: 'http://{address}'")), "--workers 1");
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| {
                let mut connection = Connection::open(dev.address);
                (0..250).for_each(|_| {
                    assert_eq!(connection.call("POST", "/a", &[], "sent").body, "sent")
                });
            });
        }
    });
}

#[test]
fn a_post_meets_no_close_that_comes_late() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let dev = Dev::start(
        &open("a", &format!("serviceUrl: 'http://{}'", listener.local_addr().unwrap())),
        "--workers 1",
    );
    let mut front = Connection::open(dev.address);
    let mut call = |earlier: Option<Connection>| {
        front.send("POST /a HTTP/1.1\r\nHost: h\r\n\r\n");
        let mut back = crate::framing::accept(&listener).0;
        drop(earlier);
        back.send("HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n");
        (front.response().unwrap().status, back)
    };
    // Once the backend has been seen to close, a connection that it leaves open a while is not used.
    let (_, mut back) = call(None);
    back.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert!(back.closes());
    let mut earlier = None;
    for _ in 0..20 {
        let (status, back) = call(earlier.take());
        assert_eq!(status, 200);
        earlier = Some(back);
    }
}

#[test]
fn posts_share_the_connections_of_a_backend_that_keeps_them() {
    let (dev, backend) = start(&[open("a", "")], "--workers 1");
    let mut connection = Connection::open(dev.address);
    until("two in a row share one", || {
        assert_eq!([0, 1].map(|_| connection.call("POST", "/a", &[], "sent").status), [200; 2]);
        let seen = backend.take();
        seen[0].peer == seen[1].peer
    });
}

#[test]
fn the_last_good_addresses_serve_while_a_name_does_not_resolve() {
    // The gateway gets its own view of how names are resolved: from one file, and nothing else.
    let mut isolated = tool("unshare");
    let script = r#"mount --bind hosts /etc/hosts && mount --bind nsswitch.conf /etc/nsswitch.conf && exec "$0" "$@""#;
    isolated.words("--mount --map-root-user sh -c").arg(script).arg(keygate().get_program());
    let backend = Backend::default();
    let named =
        |name| open(name, &format!("serviceUrl: 'http://{name}.test:{}'", backend.address.port()));
    let files =
        [("hosts", "127.0.0.1 known.test fresh.test\n"), ("nsswitch.conf", "hosts: files\n")];
    let dev = Dev::start_as(isolated, &(named("known") + &named("fresh")), &files, "--workers 2");
    let call = |path| dev.get(path, &["Want-Header-Connection: close"]).status;
    assert_eq!(call("/known"), 200);

    std::fs::write(dev.path("hosts"), "").unwrap();
    crate::ages(&dev, 2.1);
    assert_eq!(["/known", "/known", "/fresh"].map(call), [200, 200, 502]);
    assert_eq!(dev.logged("/fresh")["reason"], "backend_dns");
}
