// One step of gradient descent or AdamW in a single pass over a flat parameter vector.

struct Hyperparameters {
  float rate, grad_scale, decay, beta1, beta2, eps;
  float unbias1, unbias2;  // given as the corrections, and inverted once
};

template <bool whole>
static INLINE void descend_vector(const DescendArgs& args, const Hyperparameters& h, int64_t i, int64_t bytes) {
  const auto read = [&](const char* source) {
    Vec value{};
    __builtin_memcpy(&value, source, whole ? sizeof(Vec) : bytes);
    return value;
  };
  const auto write = [&](char* target, Vec value) { __builtin_memcpy(target, &value, whole ? sizeof(Vec) : bytes); };
  const Vec weight = read(args.weights.at(i));
  Vec direction = read(args.grad.at(i)) * h.grad_scale;
  if (args.moments) {
    const Vec mean = flushed(read(args.moments.at(0, i)) * h.beta1 + direction * (1 - h.beta1));
    const Vec square = flushed(read(args.moments.at(1, i)) * h.beta2 + direction * direction * (1 - h.beta2));
    write(args.moments.at(0, i), mean);
    write(args.moments.at(1, i), square);
    direction = mean * h.unbias1 / (square_root(square * h.unbias2) + h.eps);
  }
  const Vec step = (direction + weight * h.decay) * h.rate;
  write(args.weights.at(i), weight - step);
  if (args.ahead) write(args.ahead.at(i), weight - step - step);
}

static INLINE void fetch_ahead(const char* item) {
  __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(item) + 1024));
}

static void run_descend(const DescendArgs& shared_args, const Team& team) {
  const DescendArgs args = shared_args;  // a local copy cannot alias the stores
  auto h = load<Hyperparameters>(args.hyperparameters.at());
  h.unbias1 = 1 / h.unbias1, h.unbias2 = 1 / h.unbias2;
  if (!(h.grad_scale > 0)) return;
  const int64_t size = args.weights.shape[0];
  const Range vectors = team.share(size / kLanes);
  for (int64_t i = vectors.begin * kLanes; i < vectors.end * kLanes; i += kLanes) {
    fetch_ahead(args.weights.at(i)), fetch_ahead(args.grad.at(i));
    if (args.moments) fetch_ahead(args.moments.at(0, i)), fetch_ahead(args.moments.at(1, i));
    descend_vector<true>(args, h, i, 0);
  }
  if (team.rank == 0 && size % kLanes) descend_vector<false>(args, h, size - size % kLanes, size % kLanes * 4);
}

static Task descend(const DescendArgs& args) { return make_task(run_descend, args, 0); }
