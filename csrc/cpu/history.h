// The tokens of one row's text, for the penalties that onlinespec_kernels/penalties.py defines.

class History {
 public:
  History(const PenaltyArgs& args, int64_t vocabulary, Arena& arena)
      : args_(args),
        vocabulary_(vocabulary),
        tallies_(arena.take<uint32_t>(args.text ? vocabulary : 0)),
        distinct_(arena.take<int32_t>(args.text ? vocabulary : 0)) {}

  // Reads a row's text, up to and with its root.
  void start(int64_t row, int64_t root) {
    if (!args_.text) return;
    repetition_ = *args_.repetition.at<float>(row);
    presence_ = *args_.presence.at<float>(row), frequency_ = *args_.frequency.at<float>(row);
    is_active_ = repetition_ != 1 || presence_ != 0 || frequency_ != 0;
    if (!is_active_) return;
    std::fill_n(tallies_, vocabulary_, count_ = 0);
    const int64_t repetition_start = args_.repetition_start.index(row), answer_start = args_.answer_start.index(row);
    for (int64_t slot = 0; slot <= std::min(root, args_.pages.capacity() - 1); ++slot)
      if (const Location place = args_.pages.locate(row, slot))
        add(args_.text.index(place.page, place.offset), slot >= repetition_start, slot >= answer_start);
  }

  void add(int64_t token, bool counts_as_repeat, bool is_in_answer) {
    if (!is_active_ || token < 0 || token >= vocabulary_ || !(counts_as_repeat || is_in_answer)) return;
    if (!tallies_[token]) distinct_[count_++] = token;
    tallies_[token] = (tallies_[token] | counts_as_repeat) + 2 * is_in_answer;
  }

  void penalise(Row& scores) const {
    if (!is_active_) return;
    for (int64_t i = 0; i < count_; ++i) {
      const uint32_t tally = tallies_[distinct_[i]];
      float& score = scores.values[distinct_[i]];
      if (tally & 1) score = score < 0 ? score * repetition_ : score / repetition_;
      if (tally > 1) score -= frequency_ * (tally >> 1) + presence_;
    }
    scores.measure([](int64_t) {});
  }

 private:
  const PenaltyArgs& args_;
  int64_t vocabulary_, count_ = 0;
  uint32_t* tallies_;  // by token: twice its count in the answer, plus 1 if it counts as a repeat
  int32_t* distinct_;  // the tokens whose tally is not 0
  float repetition_ = 1, presence_ = 0, frequency_ = 0;
  bool is_active_ = false;
};
