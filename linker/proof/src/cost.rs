//! The cost of a function: how far below its return address it can go before any check.
//!
//! For a checked function that is only what `__morestack` needs. For an unchecked one it is the
//! longest path in the call graph, which ends at each check.

use crate::frame::{Callee, Cause, Frame, Use};
use crate::graph::components;
use crate::place::Origin;
use crate::program::Program;

#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    /// The depth. Without a bound, the part of it that is known.
    pub bytes: i64,
    pub unbounded: Option<Cause>,
}

impl Cost {
    pub fn bounded(bytes: i64) -> Self {
        Self {
            bytes,
            unbounded: None,
        }
    }

    pub fn plus(self, bytes: i64) -> Self {
        Self {
            bytes: self.bytes.saturating_add(bytes),
            ..self
        }
    }

    pub fn exceeds(self, bytes: i64) -> bool {
        self.unbounded.is_some() || self.bytes > bytes
    }

    /// Orders costs from the harmless to the worst.
    pub fn rank(self) -> (bool, i64) {
        (self.unbounded.is_some(), self.bytes)
    }
}

/// One way in which a node of the graph uses the stack that it was entered on.
#[derive(Clone, Copy)]
struct Edge<'a> {
    used: Option<&'a Use>,
    cost: Cost,
    then: Option<usize>,
}

pub struct Costs<'a> {
    program: &'a Program<'a>,
    /// For each frame and, last, for a call through a pointer: the cost, and the edge that has it.
    nodes: Vec<(Cost, Option<Edge<'a>>)>,
}

impl<'a> Costs<'a> {
    /// The costs of the image as it is.
    pub fn new(program: &'a Program<'a>) -> Self {
        Self::assuming(program, |_, _| None)
    }

    /// The costs if the callees of some uses cost what `planned` says.
    pub fn assuming(
        program: &'a Program<'a>,
        planned: impl Fn(&Frame, &Use) -> Option<i64>,
    ) -> Self {
        let nodes = vec![(Cost::default(), None); program.frames.len() + 1];
        let mut costs = Self { program, nodes };
        let runtime = &program.image().runtime;
        let to = |target| Edge {
            used: None,
            cost: Cost::default(),
            then: program.index(target),
        };

        let mut graph: Vec<Vec<Edge<'a>>> = Vec::new();
        for frame in &program.frames {
            let mut edges: Vec<_> = (frame.uses.iter())
                .filter(|used| {
                    used.cover.is_none() && !matches!(used.place.origin, Origin::Switch(_))
                })
                .filter_map(|used| costs.edge(used, planned(frame, used)))
                .collect();
            // Whoever asks for its segment, as `setjmp` does, may be the target of a long jump. That
            // runs `__stacklet_resume` below its frame, which is at least a return address higher.
            if Some(frame.entry) == runtime.segment {
                let cost = Cost::bounded(-8);
                edges.extend(runtime.resume.map(|resume| Edge { cost, ..to(resume) }));
            }
            graph.push(edges);
        }
        graph.push(program.pointer_targets().map(to).collect());
        let callees = |edges: &Vec<Edge<'_>>| edges.iter().filter_map(|edge| edge.then).collect();
        for component in components(&graph.iter().map(callees).collect::<Vec<_>>()) {
            costs.settle(&graph, &component);
        }
        costs
    }

    fn edge(&self, used: &'a Use, planned: Option<i64>) -> Option<Edge<'a>> {
        let unbounded = match used.callee {
            Callee::Unbounded(cause) => Some(cause),
            _ => None,
        };
        let depth = used.place.least.or(unbounded.map(|_| used.place.most))?;
        let cost = Cost {
            bytes: depth.saturating_neg().max(0),
            unbounded,
        };
        Some(Edge {
            used: Some(used),
            cost: cost.plus(planned.unwrap_or(0)),
            then: self.node(used.callee).filter(|_| planned.is_none()),
        })
    }

    fn node(&self, callee: Callee) -> Option<usize> {
        match callee {
            Callee::Direct(target) => self.program.index(target),
            Callee::Pointer => Some(self.program.frames.len()),
            Callee::None | Callee::Unbounded(_) => None,
        }
    }

    /// Gives one cost to a sorted set of nodes that all reach each other.
    fn settle(&mut self, graph: &[Vec<Edge<'a>>], component: &[usize]) {
        let is_inner = |edge: &Edge<'_>| {
            edge.then
                .is_some_and(|to| component.binary_search(&to).is_ok())
        };
        let (mut cost, mut worst, mut known) = (Cost::default(), None, 0);
        let mut turn: Option<Edge<'a>> = None;
        for edge in component.iter().flat_map(|&node| &graph[node]) {
            if is_inner(edge) {
                // A loop of tail calls goes no deeper.
                if edge.cost.bytes > turn.map_or(0, |turn| turn.cost.bytes) {
                    turn = Some(*edge);
                }
                continue;
            }
            let total = edge
                .then
                .map_or(edge.cost, |to| self.nodes[to].0.plus(edge.cost.bytes));
            known = total.bytes.max(known);
            if total.rank() > cost.rank() {
                (cost, worst) = (total, Some(*edge));
            }
        }
        cost.bytes = known;
        if let Some(turn) = turn {
            cost = Cost {
                unbounded: Some(Cause::Recursion),
                ..cost.plus(turn.cost.bytes)
            };
        }
        for &node in component {
            let inner = graph[node].iter().filter(|edge| is_inner(edge));
            let recursive = turn.and(inner.max_by_key(|edge| edge.cost.bytes).copied());
            self.nodes[node] = (cost, recursive.or(worst));
        }
    }

    pub fn of(&self, callee: Callee) -> Cost {
        match callee {
            Callee::Unbounded(cause) => Cost {
                bytes: 0,
                unbounded: Some(cause),
            },
            _ => self
                .node(callee)
                .map_or(Cost::default(), |node| self.nodes[node].0),
        }
    }

    /// The uses along the deepest chain from `callee`. One that recurses is shown once round.
    pub fn chain(&self, callee: Callee) -> Vec<&'a Use> {
        let mut seen = std::collections::HashSet::new();
        let mut uses = Vec::new();
        let mut next = self.node(callee);
        while let Some(edge) = next
            .filter(|&node| seen.insert(node))
            .and_then(|node| self.nodes[node].1)
        {
            uses.extend(edge.used);
            next = edge.then;
        }
        uses
    }
}
