"""BenchMARL's IPPO on Motorway, with all 96 cars controlled. It needs the `benchmarl` extra."""

import tempfile
import warnings

import torch
from benchmarl.algorithms import IppoConfig
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.experiment.callback import Callback
from benchmarl.models import MlpConfig

import traffic_gym
from traffic_gym import benchmark

ROADS, ROLLOUT = 32, 50


class FallingLearningRate(Callback):
    def on_batch_collected(self, batch) -> None:
        config, done = self.experiment.config, self.experiment.n_iters_performed
        for optimizer in self.experiment.optimizers["agents"].values():
            optimizer.param_groups[0]["lr"] = config.lr * (1 - done / config.max_n_iters)


def main(iterations: int = 102, episodes: int = 200, seed: int = 10**6) -> torch.nn.Module:
    torch.set_num_threads(1)
    task = traffic_gym.benchmarl_task("Motorway", reward="local", controlled="all")

    # IPPO's critic gives each car a value of its own, which suits the local reward. BenchMARL's
    # MAPPO has one value for the whole road.
    algorithm = IppoConfig.get_from_yaml()
    algorithm.entropy_coef, algorithm.lmbda = 0.002, 0.9
    model = MlpConfig(num_cells=[64], layer_class=torch.nn.Linear, activation_class=torch.nn.ReLU)

    # A frame is one step of one road. Frames are cheap here, so each is used only once.
    config = ExperimentConfig.get_from_yaml()
    config.on_policy_n_envs_per_worker = ROADS
    config.on_policy_collected_frames_per_batch = ROADS * ROLLOUT
    config.on_policy_n_minibatch_iters, config.on_policy_minibatch_size = 1, 64
    config.max_n_iters, config.max_n_frames = iterations, None
    config.lr, config.gamma = 0.007, 0.95
    config.evaluation, config.loggers, config.create_json = False, [], False

    warnings.filterwarnings("ignore", "No episode terminated")  # An episode is six rollouts.
    with tempfile.TemporaryDirectory() as config.save_folder:
        callbacks = [FallingLearningRate()]
        experiment = Experiment(task, algorithm, model, seed, config, callbacks=callbacks)
        experiment.run()

    # The policy takes its most likely action, unless it is told to sample as it did in training.
    entries = {"likeliest": experiment.policy}
    entries["sampled"] = traffic_gym.Agent(experiment.policy, deterministic=False)
    published = traffic_gym.evaluate("Motorway", "published", episodes, controlled="all")
    for name, policy in entries.items():
        agent = traffic_gym.evaluate("Motorway", policy, episodes, controlled="all")
        print(name, agent["mean_speed"], "minus published:", (agent - published)["mean_speed"])
    # The benchmark controls only 10 to 34 cars, among humans, whom this agent has never met.
    print(benchmark.run({"ippo": experiment.policy}, ["Motorway"], episodes=episodes).markdown())
    return experiment.policy


if __name__ == "__main__":
    main()
