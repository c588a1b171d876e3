//! Turns the table in `policies/mod.rs` into one enum for each list.

use keygate_core::FieldError;

use crate::context::CompileContext;
use crate::step::Action;

/// What a policy's file and its line in the table say of it.
#[derive(Clone, Copy)]
pub(crate) struct PolicyInfo {
    /// The policy's name in a manifest.
    pub kind: &'static str,
    pub level: u32,
    pub only_on_an_api: bool,
    pub only_reports: bool,
    pub explained_fields: &'static [&'static str],
    pub explained_caveat: Option<&'static str>,
}

/// Any of the policies that one list may hold.
pub(crate) trait AnyPolicy: serde::Serialize {
    fn info(&self) -> PolicyInfo;
    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError>;
}

/// A released policy whose type cannot grow keeps its row, below that of its successor.
pub(crate) trait Narrow: Sized {
    /// The released variant in place of its successor, if that loses nothing.
    fn narrowed(self) -> Self {
        self
    }
}

pub(crate) fn keep_first_of_each_kind(schema: &mut schemars::Schema) {
    if let Some(serde_json::Value::Array(variants)) = schema.get_mut("oneOf") {
        variants.dedup_by_key(|variant| variant["required"].clone());
    }
}

macro_rules! table {
    ($($kind:literal $file:ident::$policy:ident $inbound:tt $outbound:tt $on_error:tt;)+) => {
        pub(crate) mod types {
            $(pub use super::$file::$policy;)+
        }

        $crate::table::list!(Inbound [] $($kind $policy $inbound)+);
        $crate::table::list!(Outbound [] $($kind $policy $outbound)+);
        $crate::table::list!(OnError [] $($kind $policy $on_error)+);
    };
}

/// Gathers in brackets the policies whose cell is not `-`, and then makes their enum.
macro_rules! list {
    ($list:ident [$($gathered:tt)*] $kind:literal $policy:ident - $($rest:tt)*) => {
        $crate::table::list!($list [$($gathered)*] $($rest)*);
    };
    ($list:ident [$($gathered:tt)*] $kind:literal $policy:ident $level:literal $($rest:tt)*) => {
        $crate::table::list!($list [$($gathered)* $kind $policy $level] $($rest)*);
    };
    ($list:ident [$($kind:literal $policy:ident $level:literal)+]) => {
        #[derive(Debug, Clone, PartialEq, Eq)]
        #[derive(serde::Serialize, schemars::JsonSchema)]
        #[schemars(transform = $crate::table::keep_first_of_each_kind)]
        #[non_exhaustive]
        #[allow(clippy::large_enum_variant, reason = "only specs hold these, and calls never do")]
        pub enum $list {
            $(#[serde(rename = $kind)] $policy(types::$policy),)+
        }

        #[allow(unreachable_patterns, reason = "a kind with two rows is read as its first")]
        const _: () = {
            #[derive(serde::Deserialize)]
            #[allow(clippy::large_enum_variant, reason = "it lasts only while a policy is read")]
            enum Read {
                $(#[serde(rename = $kind)] $policy(types::$policy),)+
            }

            impl<'de> serde::Deserialize<'de> for $list {
                fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                    Ok($crate::table::Narrow::narrowed(match Read::deserialize(from)? {
                        $(Read::$policy(policy) => Self::$policy(policy),)+
                    }))
                }
            }
        };

        impl $list {
            pub(crate) const KINDS: &[&str] = &[$($kind),+];

            /// The policy's name in a manifest.
            pub fn kind(&self) -> &'static str {
                $crate::table::AnyPolicy::info(self).kind
            }

            /// The kinds that neither a Product nor the global policies may have.
            #[doc(hidden)]
            pub fn kinds_only_on_an_api() -> impl Iterator<Item = &'static str> {
                use $crate::step::Policy;
                [$(types::$policy::ONLY_ON_AN_API.then_some($kind)),+].into_iter().flatten()
            }
        }

        impl $crate::table::AnyPolicy for $list {
            fn info(&self) -> $crate::table::PolicyInfo {
                use $crate::step::Policy;
                match self {
                    $(Self::$policy(_) => $crate::table::PolicyInfo {
                        kind: $kind,
                        level: $level,
                        only_on_an_api: types::$policy::ONLY_ON_AN_API,
                        only_reports: types::$policy::ONLY_REPORTS,
                        explained_fields: types::$policy::EXPLAINED_FIELDS,
                        explained_caveat: types::$policy::EXPLAINED_CAVEAT,
                    },)+
                }
            }

            fn compile(
                &self,
                context: &mut $crate::context::CompileContext,
            ) -> Result<$crate::step::Action, keygate_core::FieldError> {
                match self {
                    $(Self::$policy(policy) => $crate::step::Policy::compile(policy, context),)+
                }
            }
        }
    };
}

pub(crate) use {list, table};
