//! A filter that has been read, and whether an item passes it.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operator {
    Eq,
    Ne,
    Gt,
    Ge,
    Lt,
    Le,
    Contains,
    StartsWith,
    EndsWith,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Test {
    /// An index into the fields that the filter was parsed with.
    pub field: usize,
    pub operator: Operator,
    /// Empty for `null`.
    pub value: String,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Filter {
    Test(Test),
    Not(Box<Filter>),
    /// With no filters, everything passes.
    All(Vec<Filter>),
    Any(Vec<Filter>),
}

impl Filter {
    /// `field` gives an item's value, which is empty if it has none.
    pub(crate) fn admits<'a>(&self, field: &impl Fn(usize) -> &'a str) -> bool {
        match self {
            Self::Test(test) => test.admits(field(test.field)),
            Self::Not(filter) => !filter.admits(field),
            Self::All(filters) => filters.iter().all(|filter| filter.admits(field)),
            Self::Any(filters) => filters.iter().any(|filter| filter.admits(field)),
        }
    }

    pub(crate) fn for_each_test(&mut self, visit: &mut impl FnMut(&mut Test)) {
        match self {
            Self::Test(test) => visit(test),
            Self::Not(filter) => filter.for_each_test(visit),
            Self::All(filters) | Self::Any(filters) => {
                filters.iter_mut().for_each(|filter| filter.for_each_test(visit));
            }
        }
    }

    /// `None` unless the filter is tests joined by `and`.
    pub(crate) fn into_conjunction(self) -> Option<Vec<Test>> {
        match self {
            Self::Test(test) => Some(vec![test]),
            Self::All(filters) => {
                let parts = filters.into_iter().map(Self::into_conjunction);
                parts.collect::<Option<Vec<_>>>().map(|parts| parts.concat())
            }
            Self::Not(_) | Self::Any(_) => None,
        }
    }
}

impl Test {
    fn admits(&self, found: &str) -> bool {
        let value = self.value.as_str();
        match self.operator {
            Operator::Eq => found == value,
            Operator::Ne => found != value,
            Operator::Gt => found > value,
            Operator::Ge => found >= value,
            Operator::Lt => found < value,
            Operator::Le => found <= value,
            Operator::Contains => found.contains(value),
            Operator::StartsWith => found.starts_with(value),
            Operator::EndsWith => found.ends_with(value),
        }
    }
}
