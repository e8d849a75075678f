//! A job's `inputs`: its parents' results.
//!
//! A small result is copied to each edge, and from there to the child. A large one stays in its job's row,
//! which is kept for as long as it has edges, and the child's `inputs` are put together when they are read.

use crate::pg::{Array, Json, JsonKind, JsonObject, Result, Text};
use crate::sql_functions;
use crate::store::*;

const LARGEST_COPIED: usize = 512;

impl Job {
    pub(super) fn has_large_result(&self) -> bool {
        self.result.as_ref().is_some_and(|result| result.size() > LARGEST_COPIED)
    }

    /// As a consumer gets them.
    pub fn whole_inputs(&self) -> Option<Json> {
        let are_apart = self.inputs.is_none() && self.depends_on.is_some() && !self.is_awaiting_parents();
        let inputs = are_apart.then(|| Inputs::of(self.id).build()).or_else(|| self.inputs.clone());
        with_wake(inputs, self.wake.clone())
    }
}

fn with_wake(inputs: Option<Json>, wake: Option<Json>) -> Option<Json> {
    if wake.is_none() {
        return inputs;
    }
    let others = match inputs.and_then(|inputs| inputs.kind(usize::MAX)) {
        Some(JsonKind::Object(entries)) => entries,
        _ => Vec::new(),
    };
    let others = others.into_iter().map(|(key, value)| (key, Some(value)));
    Some(Inputs(others.chain([(Text::new("@wake"), wake)]).collect()).build())
}

pub(super) struct Inputs(Vec<(Text, Option<Json>)>);

impl Inputs {
    pub fn of(child: i64) -> Self {
        let input = |Edge { parent, outcome, input, result, .. }| {
            let stayed = || DONE_BY_ID.get(parent).and_then(|parent| parent.row.result);
            (input, result.or_else(|| (outcome == Some(State::Completed)).then(stayed)?))
        };
        Self(EDGE_BY_CHILD.eq(child).rows().map(|edge| input(*edge.row)).collect())
    }

    fn sizes(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter_map(|(_, result)| result.as_ref()).map(Json::size)
    }

    pub fn bytes(&self) -> usize {
        self.sizes().sum()
    }

    fn build(self) -> Json {
        self.0
            .into_iter()
            .fold(JsonObject::default(), |object, (input, result)| object.json(input, result))
            .build()
    }

    /// What the child's row holds of them.
    pub fn for_row(self) -> Option<Json> {
        (!self.0.is_empty() && self.sizes().all(|size| size <= LARGEST_COPIED)).then(|| self.build())
    }
}

sql_functions!(
    fn with_wake(inputs: Option<Json>, wake: Option<Json>) -> Result<Option<Json>> {
        Ok(with_wake(inputs, wake))
    }

    /// For the views: `jsonb_object_agg` fails on a deep result.
    fn object(keys: Array<Text>, values: Array<Json>) -> Result<Json> {
        Ok(Inputs(keys.elements().into_iter().flatten().zip(values.elements()).collect()).build())
    }
);
