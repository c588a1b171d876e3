//! From bytes to a head. A message is refused if two programs could disagree on where it ends.

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri, Version,
};
use httparse::{Header, ParserConfig, Status};
use keygate_snapshot::KeyNames;
use memchr::{memchr, memchr_iter};

use super::{Framing, HeaderCase, Http1Error, header_map_cache, target};

/// A head with no more lines than this is parsed on the stack.
const STACK_HEADERS: usize = 48;

pub(crate) struct Head<M> {
    pub message: M,
    pub header_case: HeaderCase,
    pub framing: Framing,
    /// Whether the sender lets the connection carry another message.
    pub keep_alive: bool,
}

/// A response's reason phrase, if it is not the standard one for the status.
#[derive(Clone)]
pub(crate) struct ReasonPhrase(pub Box<str>);

/// Takes a complete head of `max_bytes` or fewer off the front of `unread`, if one is there.
///
/// `searched` remembers how far the search has got, so a head that trickles in is searched only once.
pub(super) fn split(
    unread: &mut BytesMut,
    searched: &mut usize,
    max_bytes: usize,
) -> Result<Option<Bytes>, Http1Error> {
    unread.advance(unread.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count());
    if unread.first().is_some_and(|byte| !byte.is_ascii_graphic()) {
        return Err(Http1Error::Malformed);
    }
    let (from, within) = (searched.saturating_sub(2), &unread[..unread.len().min(max_bytes)]);
    let mut lines = memchr_iter(b'\n', &within[from..]).map(|at| from + at + 1);
    let end = lines.find_map(|line| match within[line..] {
        [b'\n', ..] => Some(line + 1),
        [b'\r', b'\n', ..] => Some(line + 2),
        _ => None,
    });
    *searched = if end.is_some() { 0 } else { within.len() };
    match end {
        Some(end) => Ok(Some(unread.split_to(end).freeze())),
        None if within.len() < max_bytes => Ok(None),
        None if memchr(b'\n', within).is_none() => Err(Http1Error::LineTooLong),
        None => Err(Http1Error::HeadTooLarge),
    }
}

impl Head<Request<()>> {
    pub(crate) fn of_request(head: &Bytes, max_headers: usize) -> Result<Self, Http1Error> {
        Self::with_valid_uri(head, max_headers).or_else(|error| {
            let (encoded, query) = target::encode(head).ok_or(error)?;
            let mut head = Self::with_valid_uri(&encoded, max_headers)?;
            head.message.extensions_mut().insert(query);
            Ok(head)
        })
    }

    fn with_valid_uri(head: &Bytes, max_headers: usize) -> Result<Self, Http1Error> {
        with_header_slots(head, max_headers, |slots| Self::read(head, slots))
    }

    fn read<'a>(head: &'a Bytes, slots: &mut [Slot<'a>]) -> Result<Self, Http1Error> {
        let mut parsed = httparse::Request::new(&mut []);
        check_complete(head, parsed.parse_with_uninit_headers(head, slots))?;
        let fields = Fields::read(head, parsed.headers, parsed.version, false)?;

        let (method, target) = parsed.method.zip(parsed.path).ok_or(Http1Error::Malformed)?;
        let target = Uri::from_maybe_shared(head.slice_ref(target.as_bytes()));
        let mut message = Request::new(());
        *message.method_mut() = method.parse().map_err(|_| Http1Error::Malformed)?;
        *message.uri_mut() = target.map_err(|_| Http1Error::Malformed)?;
        *message.version_mut() = fields.version;
        *message.headers_mut() = fields.headers;
        let framing = fields.framing.unwrap_or(Framing::EMPTY);
        Ok(Self {
            message,
            header_case: fields.header_case,
            framing,
            keep_alive: fields.keep_alive,
        })
    }
}

impl Head<Response<()>> {
    pub(crate) fn of_response(
        head: &Bytes,
        max_headers: usize,
        to: &Method,
    ) -> Result<Self, Http1Error> {
        with_header_slots(head, max_headers, |slots| Self::read(head, slots, to))
    }

    fn read<'a>(head: &'a Bytes, slots: &mut [Slot<'a>], to: &Method) -> Result<Self, Http1Error> {
        let (mut parsed, strict) = (httparse::Response::new(&mut []), ParserConfig::default());
        check_complete(head, strict.parse_response_with_uninit_headers(&mut parsed, head, slots))?;
        let status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok());
        let status = status.ok_or(Http1Error::Malformed)?;
        let fixed = Framing::fixed_by(status, to);
        let fields = Fields::read(head, parsed.headers, parsed.version, fixed.is_none())?;

        let mut message = Response::new(());
        *message.status_mut() = status;
        *message.headers_mut() = fields.headers;
        if let Some(reason) =
            parsed.reason.filter(|phrase| Some(*phrase) != status.canonical_reason())
        {
            message.extensions_mut().insert(ReasonPhrase(reason.into()));
        }
        let framing = fixed.or(fields.framing);
        let framing = framing.unwrap_or(Framing::UntilClose);
        Ok(Self {
            message,
            header_case: fields.header_case,
            framing,
            keep_alive: fields.keep_alive && framing != Framing::UntilClose,
        })
    }
}

type Slot<'a> = MaybeUninit<Header<'a>>;

/// Calls `read` with space for a few headers, and if that is too little, for as many as are allowed.
fn with_header_slots<'a, T>(
    head: &[u8],
    max_headers: usize,
    read: impl Fn(&mut [Slot<'a>]) -> Result<T, Http1Error>,
) -> Result<T, Http1Error> {
    match read(&mut [MaybeUninit::uninit(); STACK_HEADERS][..STACK_HEADERS.min(max_headers)]) {
        Err(Http1Error::HeadTooLarge) => {
            let lines = memchr_iter(b'\n', head).count();
            read(&mut vec![MaybeUninit::uninit(); lines.min(max_headers)])
        }
        other => other,
    }
}

/// Checks that httparse ended the head where [`split`] did.
fn check_complete(head: &[u8], parsed: httparse::Result<usize>) -> Result<(), Http1Error> {
    match parsed {
        Ok(Status::Complete(length)) if length == head.len() => Ok(()),
        Err(httparse::Error::TooManyHeaders) => Err(Http1Error::HeadTooLarge),
        _ => Err(Http1Error::Malformed),
    }
}

struct Fields {
    version: Version,
    headers: HeaderMap,
    header_case: HeaderCase,
    framing: Option<Framing>,
    keep_alive: bool,
}

impl Fields {
    fn read(
        head: &Bytes,
        parsed: &[Header],
        minor: Option<u8>,
        drops_framing_header: bool,
    ) -> Result<Self, Http1Error> {
        let version = if minor == Some(1) { Version::HTTP_11 } else { Version::HTTP_10 };
        let (mut headers, mut header_case) = (header_map_cache::take(), HeaderCase::default());
        let (mut framing, mut closes, mut keeps_alive) = (None, false, version == Version::HTTP_11);
        for Header { name: spelling, value } in parsed {
            // The most common header needs only this flag, and would be removed later anyway.
            if (*spelling, *value) == ("Connection", b"keep-alive") {
                keeps_alive = true;
                continue;
            }
            let name = match *spelling {
                "Ocp-Apim-Subscription-Key" => KeyNames::USUAL_HEADER,
                _ => HeaderName::from_bytes(spelling.as_bytes())
                    .map_err(|_| Http1Error::Malformed)?,
            };
            header_case.note(&name, spelling);
            if name == CONTENT_LENGTH || name == TRANSFER_ENCODING {
                let declared_framing =
                    declared_framing(&name, value, version).ok_or(Http1Error::Malformed)?;
                match framing.replace(declared_framing) {
                    // A response's framing header is dropped, since the body is framed again when
                    // it is sent.
                    None if drops_framing_header && declared_framing != Framing::EMPTY => continue,
                    None => {}
                    Some(earlier @ Framing::Length(_)) if earlier == declared_framing => continue,
                    Some(_) => return Err(Http1Error::Malformed),
                }
            } else if name == CONNECTION {
                closes |= options(value).any(|option| option.eq_ignore_ascii_case(b"close"));
                keeps_alive |=
                    options(value).any(|option| option.eq_ignore_ascii_case(b"keep-alive"));
            }
            let value = HeaderValue::from_maybe_shared(head.slice_ref(value));
            let value = value.map_err(|_| Http1Error::Malformed)?;
            headers.try_append(name, value).map_err(|_| Http1Error::HeadTooLarge)?;
        }
        Ok(Self { version, headers, header_case, framing, keep_alive: keeps_alive && !closes })
    }
}

/// The framing that a `Content-Length` or a `Transfer-Encoding` declares, if it is unambiguous.
fn declared_framing(name: &HeaderName, value: &[u8], version: Version) -> Option<Framing> {
    if name == TRANSFER_ENCODING {
        let is_chunked = value.eq_ignore_ascii_case(b"chunked") && version == Version::HTTP_11;
        return is_chunked.then_some(Framing::Chunked);
    }
    let digits = str::from_utf8(value).ok().filter(|digits| !digits.starts_with('+'))?;
    digits.parse().ok().map(Framing::Length)
}

/// The items in one `Connection` header.
fn options(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

pub(crate) fn names_websocket(headers: &HeaderMap) -> bool {
    headers.get(UPGRADE).is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

/// The `Origin` in a head that cannot be parsed as a whole.
pub(crate) fn origin(head: &[u8]) -> Option<HeaderValue> {
    let lines = head.split_inclusive(|byte| *byte == b'\n');
    lines.take_while(|line| !line.trim_ascii().is_empty()).find_map(|line| {
        let (name, value) = line.strip_suffix(b"\n")?.split_at_checked(b"origin:".len())?;
        HeaderValue::from_bytes(
            name.eq_ignore_ascii_case(b"origin:").then_some(value)?.trim_ascii(),
        )
        .ok()
    })
}
