use bytes::Bytes;
use http::HeaderValue;
use http::header::CONTENT_TYPE;
use keygate_body::xml;
use keygate_core::FieldError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::CompileContext;
use crate::message::Side;
use crate::obstacle::Obstacle;
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

/// Converts a JSON body to XML, or an XML body to JSON. No DTD and no entity is read.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ConvertBody {
    /// The new format.
    pub to: BodyFormat,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum BodyFormat {
    #[default]
    Json,
    Xml,
}

impl Policy for ConvertBody {
    const EXPLAINED_FIELDS: &[&str] = &["to"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        context.changes_body();
        Ok(self.clone().into())
    }
}

impl ConvertBody {
    /// `None` if the body is empty.
    fn convert(&self, call: &CallState, side: Side) -> Result<Option<Bytes>, Obstacle> {
        let converted = match self.to {
            BodyFormat::Xml => {
                call.document(side)?.map(|document| xml::from_json(document, &call.room))
            }
            BodyFormat::Json => Some(call.utf8(side)?)
                .filter(|text| !text.is_empty())
                .map(|text| xml::to_json(text, &call.room)),
        };
        Ok(converted.transpose()?)
    }
}

impl Step for ConvertBody {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let (side, (name, content_type)) = match self.to {
            BodyFormat::Json => (call.side(), ("json", "application/json")),
            BodyFormat::Xml => (call.side(), ("xml", "application/xml; charset=utf-8")),
        };
        // A caller, though, must not get a body of their own making to the backend.
        let message = call.message_of(side);
        let is_labelled = message.has_policy_header(&CONTENT_TYPE);
        if side == Side::Response && message.type_has(name) && !is_labelled && !message.is_tunnel {
            return Ok(());
        }
        match self.convert(call, side).map_err(|why| call.blocked(side, why))? {
            Some(body) => call.message().set_text(body),
            None if side == Side::Request => return Ok(()),
            None => call.leave_bodiless(),
        }
        if !is_labelled {
            call.message().headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        }
        Ok(())
    }
}
