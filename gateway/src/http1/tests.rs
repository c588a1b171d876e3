use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Method, Response, Version};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::Framing::{Chunked, Length, UntilClose};
use super::framing::Decoder;
use super::parse::split;
use super::render::{self, RequestInfo};
use super::{Framing, Head, HeaderCase, Http1Error, properties};

/// In these tables `|` stands for CRLF.
fn bytes(text: &str) -> Bytes {
    text.replace('|', "\r\n").into()
}

#[test]
fn a_request_has_one_framing_or_is_refused() {
    for (rest, expected) in [
        ("1.1", Some((Length(0), true))),
        ("1.1|Connection: x, Close|Connection: keep-alive", Some((Length(0), false))),
        ("1.0", Some((Length(0), false))),
        ("1.0|Connection: Keep-Alive", Some((Length(0), true))),
        ("1.1|Content-Length: 007", Some((Length(7), true))),
        ("1.1|Content-Length: 7|Content-Length: 7", Some((Length(7), true))),
        ("1.1|Transfer-Encoding: CHUNKED", Some((Chunked, true))),
        ("1.1|Content-Length: 7|Content-Length: 8", None),
        ("1.1|Content-Length: 7, 7", None),
        ("1.1|Content-Length: +7", None),
        ("1.1|Content-Length: -0", None),
        ("1.1|Content-Length: 0x7", None),
        ("1.1|Content-Length:", None),
        ("1.1|Content-Length: 18446744073709551616", None),
        ("1.1|Content-Length : 7", None),
        ("1.1|Content-Length: 0|Transfer-Encoding: chunked", None),
        ("1.1|Transfer-Encoding: chunked|Content-Length: 0", None),
        ("1.1|Transfer-Encoding: chunked|Transfer-Encoding: chunked", None),
        ("1.1|Transfer-Encoding: gzip, chunked", None),
        ("1.1|Transfer-Encoding: identity", None),
        ("1.1|Transfer-Encoding:| chunked", None),
        ("1.1|X: a\rTransfer-Encoding: chunked", None),
        ("1.1| Transfer-Encoding: chunked", None),
        ("1.0|Transfer-Encoding: chunked", None),
        ("2.0", None),
    ] {
        let head = Head::of_request(&bytes(&format!("POST / HTTP/{rest}||")), 9);
        assert_eq!(head.ok().map(|head| (head.framing, head.keep_alive)), expected, "{rest}");
    }
}

#[test]
fn status_and_method_decide_a_responses_framing_before_its_headers() {
    for (method, rest, expected) in [
        (Method::GET, "1.1 200 OK|Content-Length: 7", Some((Length(7), true))),
        (Method::GET, "1.1 200|Transfer-Encoding: chunked", Some((Chunked, true))),
        (Method::GET, "1.1 200 OK", Some((UntilClose, false))),
        (Method::GET, "1.0 200 OK|Content-Length: 7", Some((Length(7), false))),
        (Method::HEAD, "1.1 200 OK|Content-Length: 7", Some((Length(0), true))),
        (Method::GET, "1.1 304 X|Transfer-Encoding: chunked", Some((Length(0), true))),
        (Method::GET, "1.1 204 X", Some((Length(0), true))),
        (Method::GET, "1.1 103 X", Some((Length(0), true))),
        (Method::GET, "1.1 101 X|Content-Length: 0", Some((UntilClose, false))),
        (Method::GET, "1.1 200 OK|Content-Length: 7|Transfer-Encoding: chunked", None),
        (Method::GET, "1.1 099 X", None),
    ] {
        let head = Head::of_response(&bytes(&format!("HTTP/{rest}||")), 9, &method);
        assert_eq!(head.ok().map(|head| (head.framing, head.keep_alive)), expected, "{rest}");
    }
}

#[test]
fn a_head_is_bounded_in_bytes_and_in_lines() {
    for (text, expected) in [
        ("||GET / HTTP/1.1|A: 12345||rest", Ok(Some(28))),
        ("GET / HTTP/1.1\n\n", Ok(Some(16))),
        ("GET / HTTP/1.1|A: 12345|", Ok(None)),
        ("GET / HTTP/1.1|A: 123456||", Err(Http1Error::HeadTooLarge)),
        ("GET /0123456789012345 HTTP/1.1||", Err(Http1Error::LineTooLong)),
        ("\x16\x03\x01", Err(Http1Error::Malformed)),
    ] {
        let head = split(&mut bytes(text).into(), &mut 0, 28);
        assert_eq!(head.map(|head| head.map(|head| head.len())), expected, "{text}");
    }
    let head = bytes(&format!("GET / HTTP/1.1|{}|", "A: 1|".repeat(200)));
    let count =
        |max_headers| Head::of_request(&head, max_headers).map(|head| head.message.headers().len());
    assert_eq!([count(200), count(199)], [Ok(200), Err(Http1Error::HeadTooLarge)]);
}

#[test]
fn chunks_are_read_strictly() {
    let (long, many) =
        (format!("1;{}|a|0||", "x".repeat(5000)), format!("0|{}|", "A: 1|".repeat(33)));
    for (text, expected) in [
        ("1|a|00A|0123456789|0||", Ok("a0123456789")),
        ("1 ;x=\"y\"|a|0;z|Sum: 1||", Ok("a{\"sum\": \"1\"}")),
        ("2|a", Err(Http1Error::Truncated)),
        ("0|", Err(Http1Error::Truncated)),
        ("1\na|0||", Err(Http1Error::Malformed)),
        ("1;x\ry|a|0||", Err(Http1Error::Malformed)),
        ("1|ab|0||", Err(Http1Error::Malformed)),
        ("1|a\n0||", Err(Http1Error::Malformed)),
        ("0|\n", Err(Http1Error::Malformed)),
        ("+1|a|0||", Err(Http1Error::Malformed)),
        (" 1|a|0||", Err(Http1Error::Malformed)),
        ("0x1|a|0||", Err(Http1Error::Malformed)),
        ("|0||", Err(Http1Error::Malformed)),
        ("10000000000000001|a|0||", Err(Http1Error::Malformed)),
        ("0|GET / HTTP/1.1||", Err(Http1Error::Malformed)),
        (&long, Err(Http1Error::Malformed)),
        (&many, Err(Http1Error::Malformed)),
    ] {
        let (mut decoder, mut unread) = (Decoder::from(Chunked), BytesMut::from(bytes(text)));
        let mut read = || {
            let mut all = String::new();
            while let Some(frame) = decoder.next(&mut unread)? {
                all.extend(frame.data_ref().map(|data| String::from_utf8_lossy(data)));
                all.extend(frame.trailers_ref().map(|trailers| format!("{trailers:?}")));
            }
            if decoder.left() == Some(0) { Ok(all) } else { decoder.close().map(|()| all) }
        };
        assert_eq!(read().as_deref(), expected.as_deref(), "{text:.40}");
        assert_eq!(decoder.next(&mut unread).is_ok(), expected.is_ok(), "an error is permanent");
    }
}

#[test]
fn a_body_is_written_to_its_length_or_not_at_all() {
    assert_eq!(Length(1).wrap(2, &mut Vec::new()), Err(Http1Error::Malformed));
    assert_eq!(Length(1).end(None, &mut Vec::new()), Err(Http1Error::Truncated));
    let trailers = [("sum", "1"), ("content-length", "1"), ("host", "h")];
    let trailers: HeaderMap = trailers
        .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
        .into_iter()
        .collect();
    let mut out = Vec::new();
    Chunked.end(Some(&trailers), &mut out).unwrap();
    assert_eq!(out, bytes("0|sum: 1||"));
}

#[test]
fn a_responses_framing_comes_from_its_body_and_not_from_its_headers() {
    let (new, old) = (Version::HTTP_11, Version::HTTP_10);
    for (method, version, status, length, written, framing) in [
        (Method::GET, new, 200, Some(2), "content-length: 2|", Length(2)),
        (Method::GET, new, 200, None, "transfer-encoding: chunked|", Chunked),
        (Method::GET, old, 200, Some(2), "connection: keep-alive|content-length: 2|", Length(2)),
        (Method::GET, old, 200, None, "connection: close|", UntilClose),
        (Method::HEAD, new, 200, Some(0), "content-length: 7|", Framing::EMPTY),
        (Method::GET, new, 304, Some(0), "content-length: 7|", Framing::EMPTY),
        (Method::GET, new, 204, Some(2), "", Framing::EMPTY),
        (Method::GET, new, 101, None, "", UntilClose),
    ] {
        let response = Response::builder().status(status).header("content-length", 7);
        let mut response = response.header("transfer-encoding", "gzip").body(()).unwrap();
        let (mut out, mut request) =
            (Vec::new(), RequestInfo { method, version, keep_alive: true });
        assert_eq!(
            render::response(&mut out, &mut response, &HeaderCase::default(), length, &mut request),
            framing
        );
        let text = String::from_utf8(out).unwrap().replace("\r\n", "|");
        let (dates, rest): (Vec<_>, Vec<_>) =
            text.split_inclusive('|').skip(1).partition(|line| line.starts_with("date: "));
        assert_eq!((dates.len(), rest.concat()), (1, format!("{written}|")), "{status}");
        assert_eq!(request.keep_alive, framing != UntilClose);
    }
}

#[test]
fn damaged_requests_parse_the_same_however_they_arrive_and_after_forwarding() {
    let valid = bytes(
        "POST /a HTTP/1.1|Transfer-Encoding: chunked||3;x|abc|0|T: 1||\
         PUT /b?q HTTP/1.1|Content-Length: 5|X: y||helloGET /c HTTP/1.0||",
    );
    assert_eq!(properties::requests(&valid, 1), 3);
    let config = Config {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let damage = (
        0..valid.len(),
        0..6usize,
        "(\r|\n|\r\n|0|1|f|;|:| |é|Content-Length: 3\r\n){0,3}",
        1..9usize,
    );
    let checked = TestRunner::new(config).run(&damage, |(at, cut, patch, size)| {
        let rest = valid.get(at + cut..).unwrap_or_default();
        prop_assert!(
            properties::requests(&[&valid[..at], patch.as_bytes(), rest].concat(), size) <= 3
        );
        Ok(())
    });
    checked.unwrap();
}
