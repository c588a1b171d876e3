//! Reading a whole body: as bytes, as text and as JSON.

use std::sync::Arc;

use bytes::Bytes;
use keygate_body::{BodyError, Document, Hold, Transform};
use keygate_expression::{EvaluationError, Value};

use crate::message::{Message, Side};
use crate::obstacle::Obstacle;
use crate::services::{ReadError, Services};
use crate::state::CallState;
use crate::stop::Stop;
use crate::views::Views;

/// Less than this is covered by what every call reserves.
const UNCOUNTED_BYTES: usize = 1024;

impl CallState {
    /// The side that policies change at present.
    pub(crate) fn side(&self) -> Side {
        if self.response.is_some() { Side::Response } else { Side::Request }
    }

    pub(crate) fn message_of(&self, side: Side) -> &Message {
        let response = self.response.as_ref().filter(|_| side == Side::Response);
        response.map_or(&self.request.message, |response| &response.message)
    }

    /// Notes why the step that gets the returned error fails.
    pub(crate) fn blocked(&self, side: Side, obstacle: impl Into<Obstacle>) -> EvaluationError {
        let earlier = self.obstacle.take().filter(|(_, own)| matches!(own, Obstacle::Unread));
        self.obstacle.set(earlier.or(Some((side, obstacle.into()))));
        EvaluationError::new("the body cannot be used")
    }

    /// How the call ends when a policy has failed for the reason `why`.
    pub(crate) fn failure(&self, why: String, obstacle: Option<(Side, Obstacle)>) -> Stop {
        let is_ambiguous = self.parsed_request().is_some_and(Document::is_ambiguous);
        match obstacle.or(is_ambiguous.then(|| (Side::Request, BodyError::AmbiguousKey.into()))) {
            // The backend has acted on the request, so it is too late to refuse that.
            Some((Side::Request, Obstacle::Body(error)))
                if self.response.is_some() && error != BodyError::NoMemory =>
            {
                Stop::Failed(format!("the request's body {error}"))
            }
            Some((side, obstacle)) => obstacle.into_stop(side),
            None => Stop::Failed(why),
        }
    }

    /// Counts memory that the call keeps, if it is much.
    pub(crate) fn hold(&self, bytes: usize) -> Result<Option<Hold>, EvaluationError> {
        let hold = (bytes > UNCOUNTED_BYTES).then(|| self.room.hold(bytes));
        hold.transpose().map_err(|error| self.blocked(self.side(), error))
    }

    /// Fails unless the sender's body is a whole one that can be read.
    pub(super) fn check_source(&self, side: Side) -> Result<(), Obstacle> {
        let message = self.message_of(side);
        if message.is_tunnel {
            return Err(Obstacle::TUNNEL);
        }
        if side == Side::Response && self.response.as_ref().is_some_and(|own| own.is_partial) {
            return Err(BodyError::Partial.into());
        }
        Ok(message.coding().map(drop)?)
    }

    /// The body as it is sent, and the forms that have been made of it.
    fn whole(&self, side: Side) -> Result<(&Bytes, &Views), Obstacle> {
        static EMPTY: Bytes = Bytes::new();
        let message = self.message_of(side);
        let body = match &message.body {
            Some(body) => body,
            None if message.has_no_body && !message.is_tunnel => &EMPTY,
            None if side == Side::Response && message.is_event_stream() => {
                return Err(BodyError::EventStream.into());
            }
            None => return self.check_source(side).and(Err(Obstacle::Unread)),
        };
        Ok((body, message.views.get_or_init(Box::default)))
    }

    pub(crate) fn decompressed(&self, side: Side) -> Result<&Bytes, Obstacle> {
        let (body, views) = self.whole(side)?;
        let decompress = || {
            let body = match body.first().map_or(Ok(None), |_| self.message_of(side).coding())? {
                None => body.clone(),
                coding => Transform::new(coding, Vec::new(), &self.room)?
                    .apply(body.clone(), self.room.buffer())?,
            };
            self.budget.allow_for_body(body.len());
            Ok(body)
        };
        Ok(views.decompressed.get_or_init(decompress).as_ref().map_err(Clone::clone)?)
    }

    /// A request has to be in UTF-8 already, since its backend may ignore what it says of itself.
    pub(crate) fn utf8(&self, side: Side) -> Result<&Bytes, Obstacle> {
        let (body, (_, views)) = (self.decompressed(side)?, self.whole(side)?);
        let read = || match (body.is_empty(), side) {
            (true, _) => Ok(Bytes::new()),
            (_, Side::Request) => self.message_of(side).charset()?.read_strictly(body),
            (_, Side::Response) => {
                self.message_of(side).charset()?.or_declared_in(body).read(body, &self.room)
            }
        };
        Ok(views.utf8.get_or_init(read).as_ref().map_err(Clone::clone)?)
    }

    /// `None` if the body is empty.
    pub(crate) fn document(&self, side: Side) -> Result<Option<&Arc<Document>>, Obstacle> {
        let (text, (body, views)) = (self.utf8(side)?, self.whole(side)?);
        let parse =
            || Document::parse(text.clone(), side == Side::Request, &self.room).map(Arc::new);
        let is_empty = body.is_empty() || self.decompressed(side)?.is_empty();
        let parsed = views.json.get_or_init(|| (!is_empty).then(parse).transpose());
        self.message_of(side).is_read_as_json.set(matches!(parsed, Ok(Some(_))));
        Ok(parsed.as_ref().map_err(Clone::clone)?.as_ref())
    }

    /// The request's JSON, if a policy has read it since it was last changed.
    fn parsed_request(&self) -> Option<&Document> {
        self.request.message.views.get()?.json.get()?.as_ref().ok()?.as_deref()
    }

    pub(crate) fn may_read(&self, side: Side) -> Result<(), Obstacle> {
        match side == Side::Response && self.is_in_foreign_product && self.error.is_none() {
            true => Err(Obstacle::Misuse(
                "a Product from another namespace cannot read a response's body",
            )),
            false => Ok(()),
        }
    }

    /// `request.body` or `response.body`.
    pub(crate) fn body_value(&self, side: Side) -> Result<Value, EvaluationError> {
        let read = || {
            let (text, (_, views)) = (self.may_read(side).and(self.utf8(side))?, self.whole(side)?);
            let copy = |hold| (String::from_utf8_lossy(text).into(), hold);
            let copied = views.text.get_or_init(|| self.room.hold(text.len()).map(copy));
            Ok(Value::Text(copied.as_ref().map_err(Clone::clone)?.0.clone()))
        };
        read().map_err(|obstacle: Obstacle| self.blocked(side, obstacle))
    }

    /// `request.json` or `response.json`.
    pub(crate) fn json_value(&self, side: Side) -> Result<Value, EvaluationError> {
        let document = self.may_read(side).and_then(|()| self.document(side));
        let document = document.map_err(|obstacle| self.blocked(side, obstacle))?;
        document.map_or(Ok(Value::JsonNull), |document| Value::of_document(document, &self.budget))
    }

    /// Reads the body of the message that policies change at present. The limits so far are counted
    /// first, so that a caller who is past one is not asked for a body.
    pub(crate) async fn receive(&mut self, services: &dyn Services) -> Result<(), Stop> {
        if !self.charges.is_empty() {
            services.hold_limits(std::mem::take(&mut self.charges)).await?;
        }
        let side = self.side();
        self.message().body = Some(match services.read_body(self.room.buffer()).await {
            Ok(body) => body,
            Err(ReadError::Body(error)) => return Err(Obstacle::from(error).into_stop(side)),
            Err(ReadError::Interrupted) => return Err(Stop::Interrupted),
        });
        let replacements = std::mem::take(&mut self.message().replacements);
        self.replace_in_whole(replacements).map_err(|obstacle| obstacle.into_stop(side))
    }
}
