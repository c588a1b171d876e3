//! From bytes to a head. Where two programs could disagree on a message's end, it is refused.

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
const FEW_LINES: usize = 48;

pub(crate) struct Head<M> {
    pub message: M,
    pub header_case: HeaderCase,
    pub framing: Framing,
    /// Whether the sender lets the connection carry another message.
    pub keep_alive: bool,
}

/// What an answer has after its status, if that is not the usual words.
#[derive(Clone)]
pub(crate) struct ReasonPhrase(pub Box<str>);

/// Takes a whole head of `most` bytes or fewer off the origin of `unread`, if one is there.
///
/// `searched` remembers how far it has looked, so a head that trickles in is searched only once.
pub(super) fn split(
    unread: &mut BytesMut,
    searched: &mut usize,
    most: usize,
) -> Result<Option<Bytes>, Http1Error> {
    unread.advance(unread.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count());
    if unread.first().is_some_and(|byte| !byte.is_ascii_graphic()) {
        return Err(Http1Error::Malformed);
    }
    let (from, within) = (searched.saturating_sub(2), &unread[..unread.len().min(most)]);
    let mut lines = memchr_iter(b'\n', &within[from..]).map(|at| from + at + 1);
    let end = lines.find_map(|line| match within[line..] {
        [b'\n', ..] => Some(line + 1),
        [b'\r', b'\n', ..] => Some(line + 2),
        _ => None,
    });
    *searched = if end.is_some() { 0 } else { within.len() };
    match end {
        Some(end) => Ok(Some(unread.split_to(end).freeze())),
        None if within.len() < most => Ok(None),
        None if memchr(b'\n', within).is_none() => Err(Http1Error::LineTooLong),
        None => Err(Http1Error::HeadTooLarge),
    }
}

impl Head<Request<()>> {
    pub(crate) fn of_request(head: &Bytes, most_headers: usize) -> Result<Self, Http1Error> {
        Self::with_valid_uri(head, most_headers).or_else(|fault| {
            let (encoded, query) = target::encode(head).ok_or(fault)?;
            let mut head = Self::with_valid_uri(&encoded, most_headers)?;
            head.message.extensions_mut().insert(query);
            Ok(head)
        })
    }

    fn with_valid_uri(head: &Bytes, most_headers: usize) -> Result<Self, Http1Error> {
        with_room(head, most_headers, |room| Self::read(head, room))
    }

    fn read<'a>(head: &'a Bytes, room: &mut [Slot<'a>]) -> Result<Self, Http1Error> {
        let mut parsed = httparse::Request::new(&mut []);
        whole(head, parsed.parse_with_uninit_headers(head, room))?;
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
        most_headers: usize,
        to: &Method,
    ) -> Result<Self, Http1Error> {
        with_room(head, most_headers, |room| Self::read(head, room, to))
    }

    fn read<'a>(head: &'a Bytes, room: &mut [Slot<'a>], to: &Method) -> Result<Self, Http1Error> {
        let (mut parsed, strict) = (httparse::Response::new(&mut []), ParserConfig::default());
        whole(head, strict.parse_response_with_uninit_headers(&mut parsed, head, room))?;
        let status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok());
        let status = status.ok_or(Http1Error::Malformed)?;
        let fixed = Framing::fixed_by(status, to);
        let fields = Fields::read(head, parsed.headers, parsed.version, fixed.is_none())?;

        let mut message = Response::new(());
        *message.status_mut() = status;
        *message.headers_mut() = fields.headers;
        if let Some(reason) = parsed.reason.filter(|said| Some(*said) != status.canonical_reason())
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

/// Has `read` try with room for a few headers, and then for as many as are allowed.
fn with_room<'a, T>(
    head: &[u8],
    most_headers: usize,
    read: impl Fn(&mut [Slot<'a>]) -> Result<T, Http1Error>,
) -> Result<T, Http1Error> {
    match read(&mut [MaybeUninit::uninit(); FEW_LINES][..FEW_LINES.min(most_headers)]) {
        Err(Http1Error::HeadTooLarge) => {
            let lines = memchr_iter(b'\n', head).count();
            read(&mut vec![MaybeUninit::uninit(); lines.min(most_headers)])
        }
        other => other,
    }
}

/// httparse has to end the head where [`split`] did.
fn whole(head: &[u8], parsed: httparse::Result<usize>) -> Result<(), Http1Error> {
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
        is_framed_anew: bool,
    ) -> Result<Self, Http1Error> {
        let version = if minor == Some(1) { Version::HTTP_11 } else { Version::HTTP_10 };
        let (mut headers, mut header_case) = (header_map_cache::take(), HeaderCase::default());
        let (mut framing, mut closes, mut stays) = (None, false, version == Version::HTTP_11);
        for Header { name: spelling, value } in parsed {
            // The commonest line of all says nothing more than this, and would only be taken out.
            if (*spelling, *value) == ("Connection", b"keep-alive") {
                stays = true;
                continue;
            }
            let name = match *spelling {
                "Ocp-Apim-Subscription-Key" => KeyNames::USUAL_HEADER,
                _ => HeaderName::from_bytes(spelling.as_bytes())
                    .map_err(|_| Http1Error::Malformed)?,
            };
            header_case.note(&name, spelling);
            if name == CONTENT_LENGTH || name == TRANSFER_ENCODING {
                let stated = stated(&name, value, version).ok_or(Http1Error::Malformed)?;
                match framing.replace(stated) {
                    // The length of an answer's body goes with that body.
                    None if is_framed_anew && stated != Framing::EMPTY => continue,
                    None => {}
                    Some(earlier @ Framing::Length(_)) if earlier == stated => continue,
                    Some(_) => return Err(Http1Error::Malformed),
                }
            } else if name == CONNECTION {
                closes |= options(value).any(|option| option.eq_ignore_ascii_case(b"close"));
                stays |= options(value).any(|option| option.eq_ignore_ascii_case(b"keep-alive"));
            }
            let value = HeaderValue::from_maybe_shared(head.slice_ref(value));
            let value = value.map_err(|_| Http1Error::Malformed)?;
            headers.try_append(name, value).map_err(|_| Http1Error::HeadTooLarge)?;
        }
        Ok(Self { version, headers, header_case, framing, keep_alive: stays && !closes })
    }
}

/// What a `Content-Length` or a `Transfer-Encoding` says, if it can be read in one way only.
fn stated(name: &HeaderName, value: &[u8], version: Version) -> Option<Framing> {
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

/// The `Origin` in a head that cannot be read as a whole.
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
