import numpy as np

from udrl.simulation.clock import Clock


def test_a_state_has_the_phase_of_the_reading_that_fits_it_best():
    clock = Clock(columns=np.array([1, 2]), readings=np.array([[0, 10], [1, 11], [2, 12], [3, 13]]))
    on_time, strayed, off_the_cycle = [5, 1, 11], [5, 2, 99], [5, 9, 99]
    states, others = np.array([on_time, strayed, off_the_cycle]), np.array([[7, 0, 10]] * 3)
    assert clock.steps_between(states, others).tolist() == [3, 2, 0]
