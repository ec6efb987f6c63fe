"""An ordinary Gymnasium environment as a `System`.

One private copy of the environment takes the steps of all chains. Before a step, the chain's state is written into
the copy and its generators are seeded. Afterwards the state is read out again, as a row of numbers.

A *place* is anywhere that the copy keeps a value: an attribute, an entry of a dict, a global. A place that changes
is *state* if later steps depend on it, and otherwise a *record*, such as a log or a count of steps. Records are
left out of the rows, or two chains would never meet. The modules, in the order in which they run:

    copying/    makes the copy, reads and writes its places, and notices when a constant changes
    stepper     takes one step of the copy under a given seed
    rollouts    runs it under random actions, to see which places change
    relevance   steps it with other values in each place, to tell state from records
    discovery   decides from these what the rows hold and what the long run is, or refuses
    slots       writes values as numbers
    rows        steps batches of rows, and keeps checking what was discovered
    system      is the `System`, which discovers the state again when such a check fails
"""
