//! The order in which to visit a call graph.

/// The strongly connected components, each sorted, and each after those that it leads to.
///
/// This is Tarjan's algorithm without recursion, since chains can be as long as the program.
pub fn components(successors: &[Vec<usize>]) -> Vec<Vec<usize>> {
    const DONE: Option<usize> = Some(usize::MAX);
    let mut components = Vec::new();
    // The nodes that are visited but in no component yet.
    let mut open = Vec::new();
    // For each visited node, the lowest position in `open` that it is known to reach.
    let mut low = vec![None; successors.len()];
    for root in 0..successors.len() {
        let mut path = Vec::new();
        let mut entering = low[root].is_none().then_some(root);
        loop {
            if let Some(node) = entering.take() {
                low[node] = Some(open.len());
                path.push((node, open.len(), 0));
                open.push(node);
            }
            let Some((node, position, followed)) = path.last_mut() else {
                break;
            };
            match successors[*node].get(*followed) {
                Some(&next) if low[next].is_none() => entering = Some(next),
                Some(&next) => {
                    low[*node] = low[*node].min(low[next]);
                    *followed += 1;
                }
                None => {
                    if low[*node] == Some(*position) {
                        let mut component = open.split_off(*position);
                        component.iter().for_each(|&member| low[member] = DONE);
                        component.sort_unstable();
                        components.push(component);
                    }
                    path.pop();
                }
            }
        }
    }
    components
}
