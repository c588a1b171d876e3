//! Properties that have to hold for any bytes from a client. The fuzz target `http1` checks them too.

use bytes::BytesMut;
use http::Request;

use super::framing::Decoder;
use super::parse::{Head, split};
use super::{HeaderCase, render};

/// The requests that can be read from `bytes` when they arrive in pieces of `size` bytes.
fn read(bytes: &[u8], size: usize) -> Vec<Request<Vec<u8>>> {
    let (mut pieces, mut unread, mut all) = (bytes.chunks(size), BytesMut::new(), Vec::new());
    let mut more = |unread: &mut BytesMut| pieces.next().map(|piece| unread.extend(piece));
    let mut next = || {
        let mut searched = 0;
        let Head { message, framing, .. } = loop {
            match split(&mut unread, &mut searched, usize::MAX).ok()? {
                Some(head) => break Head::of_request(&head, 1000).ok()?,
                None => more(&mut unread)?,
            }
        };
        let (mut decoder, mut body) = (Decoder::from(framing), Vec::new());
        while decoder.left() != Some(0) {
            match decoder.next(&mut unread).ok()? {
                Some(frame) => body.extend(frame.data_ref().into_iter().flatten()),
                None if decoder.left() == Some(0) => {}
                None => more(&mut unread)?,
            }
        }
        Some(message.map(|()| body))
    };
    while let Some(request) = next() {
        all.push(request);
    }
    all
}

fn summary(requests: &[Request<Vec<u8>>]) -> Vec<String> {
    let summary = |request: &Request<Vec<u8>>| {
        let is_framing = |name: &str| matches!(name, "content-length" | "transfer-encoding");
        let headers: Vec<_> =
            request.headers().iter().filter(|h| !is_framing(h.0.as_str())).collect();
        format!("{} {} {headers:?} {:?}", request.method(), request.uri().path(), request.body())
    };
    requests.iter().map(summary).collect()
}

/// Checks that it makes no difference how the bytes arrive, and that the forwarded bytes parse as
/// the same requests. Returns the number of requests.
pub(crate) fn requests(bytes: &[u8], size: usize) -> usize {
    let mut requests = read(bytes, bytes.len().max(1));
    assert_eq!(summary(&read(bytes, size.max(1))), summary(&requests));

    // The router refuses a target that does not start with a slash.
    requests.retain(|request| request.uri().path().starts_with('/'));
    let (expected, mut out) = (summary(&requests), Vec::new());
    for (number, mut request) in requests.into_iter().enumerate() {
        let length = ((number + size).is_multiple_of(2)).then_some(request.body().len() as u64);
        let mut framing =
            render::request(&mut out, &mut request, &HeaderCase::default(), &[], length);
        for data in request.body().chunks(size.max(1)).chain([&[][..]]) {
            let after = framing.wrap(data.len(), &mut out).unwrap();
            out.extend(data.iter().chain(after));
        }
        framing.end(None, &mut out).unwrap();
    }
    assert_eq!(summary(&read(&out, 7)), expected);
    expected.len()
}
