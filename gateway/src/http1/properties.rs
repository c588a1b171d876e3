//! What has to hold for any bytes from a client. The fuzz target `http1` checks it too.

use bytes::BytesMut;
use http::Request;

use super::framing::Decoder;
use super::parse::{Head, split};
use super::{HeaderCase, render};

/// Requests, as far as they can be read when they come in pieces of `size` bytes.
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

fn gist(requests: &[Request<Vec<u8>>]) -> Vec<String> {
    let gist = |request: &Request<Vec<u8>>| {
        let is_framing = |name: &str| matches!(name, "content-length" | "transfer-encoding");
        let headers: Vec<_> =
            request.headers().iter().filter(|h| !is_framing(h.0.as_str())).collect();
        format!("{} {} {headers:?} {:?}", request.method(), request.uri().path(), request.body())
    };
    requests.iter().map(gist).collect()
}

/// How the bytes arrive makes no difference, and what is passed on reads as the same requests.
/// Returns how many those are.
pub(crate) fn requests(bytes: &[u8], size: usize) -> usize {
    let mut requests = read(bytes, bytes.len().max(1));
    assert_eq!(gist(&read(bytes, size.max(1))), gist(&requests));

    // No other target passes the router.
    requests.retain(|request| request.uri().path().starts_with('/'));
    let (expected, mut out) = (gist(&requests), Vec::new());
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
    assert_eq!(gist(&read(&out, 7)), expected);
    expected.len()
}
