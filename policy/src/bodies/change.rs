//! Replacing text in a body, and making a message ready to be sent once its policies have run.

use http::HeaderValue;
use http::header::{
    ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, IF_RANGE, RANGE,
};
use keygate_body::{BodyError, Charset, Replacement, Transform};

use crate::context::Needs;
use crate::message::Side;
use crate::obstacle::Obstacle;
use crate::services::Services;
use crate::state::CallState;
use crate::stop::Stop;

const SPANS_EVENTS: Obstacle =
    Obstacle::Misuse("a text that could span two events would hold an event stream back");

impl CallState {
    /// For the message that policies change at present. A body that has not been read goes on streaming.
    pub(crate) fn replace_in_body(&mut self, replacements: &[Replacement]) -> Result<(), Obstacle> {
        let (side, message) = (self.side(), self.message_of(self.side()));
        if message.body.is_some() {
            return self.replace_in_whole(replacements.to_vec());
        }
        if message.has_no_body && !message.is_tunnel {
            self.leave_bodiless();
            return Ok(());
        }
        self.check_source(side)?;
        if message.is_event_stream() && replacements.iter().any(may_span_events) {
            return Err(SPANS_EVENTS);
        }
        if !self.has_same_bytes(replacements)? {
            return self.utf8(side).map(drop);
        }
        self.message().replacements.extend_from_slice(replacements);
        Ok(())
    }

    /// A response to HEAD, or a 304, describes a body that a policy would have changed.
    pub(crate) fn leave_bodiless(&mut self) {
        self.response.iter_mut().for_each(|response| response.message.forget_bytes());
    }

    /// Whether the message's character set writes the texts as UTF-8 does.
    fn has_same_bytes(&self, replacements: &[Replacement]) -> Result<bool, BodyError> {
        let charset = self.message_of(self.side()).charset()?;
        Ok(replacements
            .iter()
            .flat_map(Replacement::texts)
            .all(|text| charset.writes_as_utf8(text)))
    }

    pub(super) fn replace_in_whole(
        &mut self,
        replacements: Vec<Replacement>,
    ) -> Result<(), Obstacle> {
        if replacements.is_empty() {
            return Ok(());
        }
        let (side, has_same_bytes) = (self.side(), self.has_same_bytes(&replacements)?);
        let body = if has_same_bytes { self.decompressed(side)? } else { self.utf8(side)? };
        let body = Transform::new(None, replacements, &self.room)?
            .apply(body.clone(), self.room.output())?;
        match has_same_bytes {
            true => self.message().set_decompressed(body),
            false => {
                let text = Charset::declare_utf8(body, &self.room)?;
                self.message().set_text(text);
            }
        }
        Ok(())
    }

    /// After the inbound policies of a call that has these `needs`.
    pub async fn finish_request(
        &mut self,
        needs: Needs,
        services: &dyn Services,
    ) -> Result<(), Stop> {
        let message = &mut self.request.message;
        if needs.has(Needs::RESPONSE_BODY) {
            [RANGE, IF_RANGE].into_iter().for_each(|name| drop(message.headers.remove(name)));
        }
        if needs.has(Needs::STREAMING_STEP) {
            message.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        // Many backends refuse a body of unknown length.
        let length =
            message.headers.get(CONTENT_LENGTH).and_then(|n| n.to_str().ok()?.parse().ok());
        let is_small = length.is_some_and(|length: usize| length <= self.room.limit);
        let is_read = needs.has(Needs::KEPT_BODY)
            || !message.replacements.is_empty()
                && (is_small || message.headers.contains_key(CONTENT_ENCODING));
        if is_read && message.body.is_none() && !message.has_no_body && !message.is_tunnel {
            self.receive(services).await?;
        }
        self.finish_llm_request(services).await?;
        self.send_as_read().map_err(|error| Obstacle::from(error).into_stop(Side::Request))?;
        if !needs.has(Needs::KEPT_BODY) {
            self.request.message.views.take();
        }
        Ok(())
    }

    /// Leaves the backend no way to read the body other than the policies have.
    fn send_as_read(&mut self) -> Result<(), BodyError> {
        let message = &mut self.request.message;
        let is_compressed =
            message.body.is_some() && message.headers.contains_key(CONTENT_ENCODING);
        let read = message.views.get().and_then(|views| views.decompressed.get()?.clone().ok());
        read.into_iter().filter(|_| is_compressed).for_each(|read| message.set_decompressed(read));
        // A reader of forms finds a field wherever there is an equals sign.
        let json = message.body.as_ref().filter(|_| message.is_read_as_json.get());
        if message.has_policy_header(&CONTENT_TYPE)
            || json.is_none_or(|text| memchr::memchr(b'=', text).is_none())
        {
            return Ok(());
        }
        if message.type_has("urlencoded") || message.type_has("multipart/") {
            return Err(BodyError::JsonInForm);
        }
        if message.headers.get_all(CONTENT_TYPE).iter().all(HeaderValue::is_empty) {
            message.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
        Ok(())
    }

    /// What the sender's body has to stream through, if it is not to pass unchanged.
    pub fn take_transform(&mut self) -> Result<Option<Transform>, Stop> {
        let replacements = std::mem::take(&mut self.message().replacements);
        if replacements.is_empty() {
            return Ok(None);
        }
        let transform =
            self.message().coding().and_then(|own| Transform::new(own, replacements, &self.room));
        self.message().headers.remove(CONTENT_ENCODING);
        self.message().forget_bytes();
        transform.map(Some).map_err(|error| Obstacle::from(error).into_stop(self.side()))
    }
}

/// Whether the end of an event, which is a blank line, could be the start of a match.
fn may_span_events(replacement: &Replacement) -> bool {
    let [from, _] = replacement.texts();
    let start =
        String::from_utf8_lossy(&from[..from.len() - 1]).replace("\r\n", "\n").replace('\r', "\n");
    start.starts_with('\n') || start.contains("\n\n")
}
