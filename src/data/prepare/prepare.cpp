#include "facet/data/prepare.h"

#include <algorithm>
#include <limits>

#include "data/prepare/inputs.h"
#include "data/prepare/output_folder.h"
#include "data/prepare/pipeline.h"
#include "data/prepare/split_writer.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/log.h"
#include "facet/core/progress.h"

namespace facet {
namespace {

// The start of the input, held in memory because a pipe cannot be read twice. It trains the tokenizer and sizes the
// automatic validation split.
constexpr int64_t kSampleBytes = 40 << 20;
constexpr int64_t kTypicalBytesPerToken = 4;
constexpr int64_t kUnlimited = std::numeric_limits<int64_t>::max();

void check_prepare_options(const PrepareOptions& options) {
  const Manifest::Settings& settings = options.settings;
  if (options.tokenizer.empty() == (settings.train_tokenizer == 0)) {
    throw InputError("pass either --tokenizer MODEL or --train-tokenizer VOCAB");
  }
  const auto require_at_most = [](const char* option, int64_t value, int64_t limit) {
    if (value > limit) throw InputError("{} is {}; it must be at most {}", option, value, with_commas(limit));
  };
  require_at_most("--shard-tokens", settings.shard_tokens, std::numeric_limits<int32_t>::max());
  require_at_most("--train-tokenizer", settings.train_tokenizer, 1'000'000);
  require_at_most("--threads", options.threads, 1024);
  if (settings.shard_tokens < 1) throw InputError("--shard-tokens must be at least 1");
  if (settings.text_field.empty()) throw InputError("--text-field is empty; name the field that holds the text");
}

void report_omissions(const Omissions& omitted) {
  for (const std::string& message : omitted.messages) log_warning("skipped {}", message);
}

Tokenizer train_on_sample(Corpus& corpus, int64_t vocab_size) {
  std::vector<std::string_view> texts;
  int64_t bytes = 0;
  for (const CorpusPassage& passage : corpus.look_ahead(kSampleBytes))
    bytes += std::ssize(texts.emplace_back(passage.text));
  log_info("training a tokenizer of {} pieces on {} of text", with_commas(vocab_size), human_bytes(bytes));
  Tokenizer tokenizer = train_tokenizer(texts, vocab_size);
  if (tokenizer.vocab_size() < vocab_size) {
    log_warning("the text is only enough for {} pieces", with_commas(tokenizer.vocab_size()));
  }
  return tokenizer;
}

// Automatic validation takes the whole documents that fit in a tenth of the sample, or else the first if it is no
// more than half.
SplitWriter::ValidationSize validation_size(Corpus& corpus, const Manifest::Settings& settings) {
  if (settings.val_tokens != kAutomaticValTokens) return {settings.val_tokens, kUnlimited};
  std::vector<int64_t> starts;
  int64_t bytes = 0;
  for (const CorpusPassage& passage : corpus.look_ahead(kSampleBytes)) {
    if (passage.starts_document) starts.push_back(bytes);
    bytes += std::ssize(passage.text);
  }
  if (starts.size() < 2 || starts[1] > bytes / 2) {
    log_warning("there is no validation split, as the first document is most of the text; try --split paragraphs");
    return {};
  }
  if (settings.max_tokens > 0) bytes = std::min(bytes, std::min(settings.max_tokens, bytes) * kTypicalBytesPerToken);
  return {kUnlimited, std::max<int64_t>(std::ranges::upper_bound(starts, bytes / 10) - starts.begin() - 1, 1)};
}

// Progress through the tokens asked for, or else through the inputs' bytes.
class PrepareProgress {
 public:
  PrepareProgress(const Manifest& job, int64_t bytes_read)
      : by_tokens_(job.settings.max_tokens > 0),
        earlier_tokens_(tokens_of(job)),
        bar_({.label = "tokenising",
              .total = by_tokens_ ? job.settings.max_tokens : total_bytes(job),
              .start = by_tokens_ ? job.train.tokens : bytes_read,
              .show_count = false}) {}

  void update(const Manifest& state, const CorpusPassage& passage) {
    if (!passage.omitted.messages.empty()) bar_.clear();
    report_omissions(passage.omitted);
    bytes_read_ = passage.bytes_read;
    if (tokens_of(state) - shown_tokens_ >= 1 << 20) show(state);
  }

  void finish(const Manifest& state) {
    if (shown_tokens_ == 0) return;
    if (!by_tokens_) bytes_read_ = total_bytes(state);
    show(state);
    bar_.finish();
  }

 private:
  static int64_t tokens_of(const Manifest& state) { return state.train.tokens + state.val.tokens; }

  // 0 when there is a pipe among them.
  static int64_t total_bytes(const Manifest& job) {
    int64_t total = 0;
    for (const Manifest::Input& input : job.inputs) {
      if (input.bytes < 0) return 0;
      total += input.bytes;
    }
    return total;
  }

  void show(const Manifest& state) {
    shown_tokens_ = tokens_of(state);
    bar_.update(by_tokens_ ? state.train.tokens : bytes_read_,
                fmt::format("{} tokens  {} tokens/s", human_count(shown_tokens_),
                            human_count((shown_tokens_ - earlier_tokens_) / bar_.elapsed_seconds())));
  }

  bool by_tokens_;
  int64_t earlier_tokens_;
  int64_t shown_tokens_ = 0;
  int64_t bytes_read_ = 0;
  Progress bar_;
};

Manifest write_splits(Corpus& corpus, const PassageTokenizer& tokenizer, SplitWriter writer, int64_t threads) {
  if (!tokenizer.vocabulary)
    log_info("this tokenizer's words cannot be cached, so SentencePiece encodes each document");
  PrepareProgress progress(writer.manifest(), corpus.look_ahead(1).front().bytes_read);
  encode_corpus(corpus, tokenizer, threads, [&](const CorpusPassage& passage) {
    writer.add(passage);
    progress.update(writer.manifest(), passage);
    return !writer.full();
  });
  progress.finish(writer.manifest());
  if (!writer.full()) {
    writer.count(corpus.omitted_at_end());
    report_omissions(corpus.omitted_at_end());
  }
  writer.finish();
  return writer.manifest();
}

Boundaries passage_boundaries(const std::optional<PassageTokenizer>& given) {
  if (!given) return Boundaries::of_trained_models();
  return given->vocabulary ? given->vocabulary->boundaries() : Boundaries();
}

// Passages were cut before this model existed.
PassageTokenizer checked_trained_model(Tokenizer model) {
  PassageTokenizer tokenizer(std::move(model));
  if (!tokenizer.vocabulary || !tokenizer.vocabulary->boundaries().includes(Boundaries::of_trained_models())) {
    throw InputError("the text is not enough to train a usable tokenizer; add more, or pass --tokenizer");
  }
  return tokenizer;
}

// One job's inputs and tokenizer, to be written into one folder.
class PrepareJob {
 public:
  explicit PrepareJob(const PrepareOptions& options)
      : options_(options),
        job_{.settings = options.settings, .inputs = find_inputs(options.inputs, options.settings.format)},
        tokenizer_(options.tokenizer.empty() ? std::nullopt
                                             : std::optional<PassageTokenizer>(Tokenizer(options.tokenizer))),
        corpus_(std::in_place, job_, passage_boundaries(tokenizer_), options.skip_bad_records) {
    if (tokenizer_) job_.tokenizer.xxh3 = tokenizer_->model.checksum();
  }

  // Goes on with this job in the folder, or starts it there. Other data is refused.
  Manifest write_into(OutputFolder& folder) {
    const std::optional<Manifest> earlier = folder.earlier_run(job_);
    if (!earlier && folder.holds_finished_job()) return replace(folder);  // It is this job's, but damaged.
    if (!earlier) return start(folder);
    if (!seek(*earlier)) folder.refuse("data prepared from other or since changed input");
    return resume(folder, *earlier);
  }

  // The same, but other data is dropped.
  Manifest write_over(OutputFolder& folder) {
    const std::optional<Manifest> earlier = run_in(folder);
    if (!earlier) return start(folder);
    if (seek(*earlier)) return resume(folder, *earlier);
    if (std::ranges::any_of(job_.inputs, [](const Manifest::Input& input) { return input.bytes < 0; })) {
      write_manifest(folder.path(), job_);
      throw InputError(
          "the unfinished job in {} read other input, and a pipe cannot be read twice; run this command again, and it "
          "starts afresh",
          folder.path().string());
    }
    log_info("the unfinished job read other input, so this one starts afresh");
    corpus_.emplace(job_, passage_boundaries(tokenizer_), options_.skip_bad_records);
    return start(folder);
  }

  // The same in a draft, which takes the data's place once it is whole.
  Manifest replace(OutputFolder& folder) {
    log_info("the data in {} stays until its replacement is whole", folder.path().string());
    OutputFolder draft = folder.draft();
    Manifest finished = write_over(draft);
    folder.adopt_draft(finished);
    return finished;
  }

  // An earlier run of this job, and nothing if the folder holds anything else.
  std::optional<Manifest> run_in(const OutputFolder& folder) const try {
    return folder.earlier_run(job_);
  } catch (const InputError&) {
    return std::nullopt;
  }

 private:
  bool seek(const Manifest& earlier) { return earlier.complete || corpus_->seek(earlier.position); }

  Manifest resume(const OutputFolder& folder, Manifest earlier) {
    if (earlier.complete) {
      log_info("{} is already prepared", folder.path().string());
      return earlier;
    }
    log_info("resuming after {} training tokens", with_commas(earlier.train.tokens));
    if (!tokenizer_) tokenizer_.emplace(Tokenizer(folder.path() / Manifest::kTokenizerFileName));
    earlier.inputs = job_.inputs;
    return write_splits(*corpus_, *tokenizer_, {folder.path(), earlier, {}}, options_.threads);
  }

  Manifest start(OutputFolder& folder) {
    if (corpus_->look_ahead(1).empty()) {
      const Omissions& omitted = corpus_->omitted_at_end();
      report_omissions(omitted);
      throw InputError("{} holds no text: {} empty document(s) and {} bad record(s)",
                       job_.inputs.size() == 1 ? job_.inputs.front().path : "the input", omitted.empty_documents,
                       omitted.bad_records);
    }
    if (!tokenizer_) tokenizer_ = checked_trained_model(train_on_sample(*corpus_, job_.settings.train_tokenizer));
    const Tokenizer& model = tokenizer_->model;
    job_.tokenizer = {model.vocab_size(), model.bos_id(), model.checksum()};
    const SplitWriter::ValidationSize validation = validation_size(*corpus_, job_.settings);
    folder.start(job_, model.model());
    return write_splits(*corpus_, *tokenizer_, {folder.path(), job_, validation}, options_.threads);
  }

  const PrepareOptions& options_;
  Manifest job_;
  std::optional<PassageTokenizer> tokenizer_;
  std::optional<Corpus> corpus_;
};

}  // namespace

Manifest prepare_data(const PrepareOptions& options) {
  check_prepare_options(options);
  PrepareJob job(options);
  OutputFolder folder(options.out);
  if (folder.recover_draft()) {
    log_info("completed an interrupted replacement of the data in {}", options.out.string());
    if (const std::optional<Manifest> same = job.run_in(folder)) return *same;
  }
  if (options.overwrite && folder.holds_data()) return job.replace(folder);
  if (exists(folder.draft_path())) {
    log_warning("{} holds an unfinished job, which its own command resumes; or delete it",
                folder.draft_path().string());
  }
  return options.overwrite ? job.write_over(folder) : job.write_into(folder);
}

}  // namespace facet
